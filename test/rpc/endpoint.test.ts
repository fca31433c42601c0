import { expect, test } from 'vitest';
import { userCredential } from '../../src/base/credential.ts';
import { authSys } from '../../src/rpc/auth/auth-sys.ts';
import { type Channel, ConnectionLost, RpcError, type Service } from '../../src/rpc/channel.ts';
import { acceptor, connector } from '../../src/rpc/endpoint.ts';
import { XdrError } from '../../src/xdr/reader.ts';
import { echo, echoCall, echoService } from './echo-service.ts';
import { memoryDialer, type Passage } from './memory-transport.ts';

const hello = Buffer.from('hello');
const hex = (text: string) => text.replaceAll(' ', '');

async function pair(service: Service = echoService, intercept?: (passage: Passage) => void) {
  let server!: Channel;
  const dialer = memoryDialer(
    acceptor(service, (channel) => {
      server = channel;
    }),
    intercept,
  );
  const client = await connector(dialer, authSys('host'), (size) => Buffer.alloc(size))(echoService);
  return { client, server };
}

test('a call and its reply have the layout of RFC 5531', async () => {
  const seen: string[] = [];
  const { client } = await pair(echoService, (passage) => {
    seen.push(passage.bytes.toString('hex'));
    passage.deliver();
  });
  await echo(client, Buffer.from('a'));
  expect(seen).toEqual([
    hex('00000001 00000000 00000002 00000007 00000001 00000001') +
      hex('00000001 00000020 00000000 00000004 686f7374 000003e8 00000064 00000002 00000004 00000005') +
      hex('00000000 00000000 00000001 61000000'),
    hex('00000001 00000001 00000000 00000000 00000000 00000000 000003e8 00000001 61000000 0000feed'),
  ]);
});

test('both ends call at once, and replies find their calls in any order', async () => {
  const replies: Passage[] = [];
  const { client, server } = await pair(echoService, (passage) => {
    if (passage.type === 'call') passage.deliver();
    else if (replies.unshift(passage) === 3) for (const reply of replies) reply.deliver();
  });
  const results = await Promise.all([client, server, client].map((end, n) => echo(end, Buffer.from([n]))));
  expect(results.map(({ data }) => data[0])).toEqual([0, 1, 2]);
});

test('only the first 16 groups are sent', async () => {
  let groups: readonly number[] | undefined;
  const { client } = await pair((call) => {
    groups = call.credential?.groups;
    return echoService(call);
  });
  const many = Array.from({ length: 40 }, (_, index) => index);
  await client.call({ ...echoCall(hello), credential: userCredential(1, 1, many) });
  expect(groups).toEqual(many.slice(0, 16));
});

test.each([
  [new RpcError('PROG_MISMATCH', 4, 4), 'PROG_MISMATCH', [4, 4]],
  [new RpcError('AUTH_ERROR', 5), 'AUTH_ERROR', [5]],
  [new XdrError('short'), 'GARBAGE_ARGS', []],
  [new TypeError('a bug'), 'SYSTEM_ERR', []],
])('a service that throws %s refuses the call', async (error, refusal, details) => {
  const { client } = await pair(() => Promise.reject(error));
  await expect(echo(client, hello)).rejects.toMatchObject({ refusal, details });
});

test.each([
  ['another RPC version', 8, { refusal: 'RPC_MISMATCH', details: [2, 2] }],
  ['an unknown flavour', 24, { refusal: 'AUTH_ERROR', details: [1] }],
  ['a credential over 400 bytes', 28, { refusal: 'AUTH_ERROR', details: [1] }],
])('a call with %s is refused', async (_, offset, refusal) => {
  const { client } = await pair(echoService, ({ type, bytes, deliver }) => {
    if (type === 'call') bytes.writeUInt32BE(999, offset);
    deliver();
  });
  await expect(echo(client, hello)).rejects.toMatchObject(refusal);
});

test('a lost connection fails the calls that wait and those that follow', async () => {
  const { client } = await pair(echoService, (passage) => passage.cut());
  await expect(echo(client, hello)).rejects.toBeInstanceOf(ConnectionLost);
  await expect(echo(client, hello)).rejects.toBeInstanceOf(ConnectionLost);
});

test('a record that is neither call nor reply ends the connection', async () => {
  const { client } = await pair(echoService, (passage) => passage.deliver(Buffer.from('HTTP/1.1 400')));
  await expect(echo(client, hello)).rejects.toThrow('not an RPC message');
});
