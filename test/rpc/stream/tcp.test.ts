import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { authSys } from '../../../src/rpc/auth/auth-sys.ts';
import type { Service } from '../../../src/rpc/channel.ts';
import { acceptor, connector } from '../../../src/rpc/endpoint.ts';
import { DIRECT_BYTES } from '../../../src/rpc/stream/record-reader.ts';
import { listenTcp, type TcpDialOptions, tcpDialer } from '../../../src/rpc/stream/tcp.ts';
import { nullCall } from '../../../src/rpc/tls/probe.ts';
import { echo, echoService } from '../echo-service.ts';

const host = '127.0.0.1';
const hello = Buffer.from('hello');

async function serve(service: Service = echoService, options = {}) {
  const listening = await listenTcp({ address: host, port: 0, ...options }, acceptor(service));
  onTestFinished(() => listening.close());
  return listening;
}

const dial = (options: TcpDialOptions) => connector(tcpDialer(options), authSys('test'))(echoService);

test('payloads of every size arrive, and large ones land in their sinks', async () => {
  const channel = await dial({ host, port: (await serve()).port });
  await Promise.all(
    [0, 1, 4096, DIRECT_BYTES, 70001, 1 << 20, 3, 1 << 20].map(async (size) => {
      const data = randomBytes(size);
      const sink = Buffer.alloc(size);
      expect((await echo(channel, data, sink)).data.equals(data)).toBe(true);
      if (size >= DIRECT_BYTES) expect(sink.equals(data)).toBe(true);
    }),
  );
});

test('a name is resolved at each dial, and its addresses are tried in turn', async () => {
  const { port } = await serve();
  const resolve = vi.fn(async () => ['::1', host]);
  const connect = connector(tcpDialer({ host: 'server.test', port, resolve }), authSys('test'));
  for (const _ of [1, 2])
    expect((await connect(echoService)).connection.peer).toEqual({ address: host, port });
  expect(resolve).toHaveBeenCalledTimes(2);
});

test('a closed port is a transient failure that names the remedy', async () => {
  const listening = await serve();
  await listening.close();
  await expect(dial({ host, port: listening.port })).rejects.toMatchObject({
    transient: true,
    message: expect.stringMatching(/^127.0.0.1:\d+ refused the connection; check .*port=/),
  });
});

test.each([
  ['ENOTFOUND', false],
  ['EAI_AGAIN', true],
])('a lookup that fails with %s says so', async (code, transient) => {
  const resolve = () => Promise.reject(Object.assign(new Error(code), { code }));
  await expect(dial({ host: 'server.test', port: 1, resolve })).rejects.toMatchObject({
    transient,
    message: expect.stringContaining('cannot resolve the name server.test'),
  });
});

test('a name without an address of the wanted family says so', async () => {
  const options = { host: 'server.test', port: 1, family: 6 as const, resolve: async () => [host] };
  await expect(dial(options)).rejects.toThrow('server.test has no IPv6 address');
});

test('a port that is in use says so', async () => {
  await expect(serve(echoService, { port: (await serve()).port })).rejects.toThrow('is in use; stop');
});

test('root connects from a privileged port, and anyone may connect if that is optional', async () => {
  let source = 0;
  const { port } = await serve((call) => {
    source = call.channel.connection.peer.port;
    return echoService(call);
  });
  await echo(await dial({ host, port, privilegedPort: 'if-permitted' }), hello);
  expect(source).toBeLessThan(process.getuid?.() === 0 ? 1024 : 65536);
  await echo(await dial({ host, port }), hello);
  expect(source).toBeGreaterThan(1023);
});

test('a record over the limit ends only its own connection', async () => {
  const { port } = await serve(echoService, { recordLimit: 2000 });
  await expect(echo(await dial({ host, port }), Buffer.alloc(3000))).rejects.toThrow('connection was lost');
  const channel = await dial({ host, port, recordLimit: 500 });
  expect((await echo(channel, hello)).data).toEqual(hello);
  await expect(echo(channel, Buffer.alloc(1000))).rejects.toThrow('over the limit of 500');
});

test('a peer that reads no replies is read no further until it does', async () => {
  const part = Buffer.alloc(32 << 20);
  let served = 0;
  const { port } = await serve(async (call) => {
    if (call.procedure !== 0) return echoService(call);
    served++;
    return { parts: [part], length: part.length, payload: undefined };
  });
  const other = await dial({ host, port });
  const socket = connect({ host, port, noDelay: true });
  onTestFinished(() => void socket.on('error', () => {}).destroy());
  socket.write(nullCall());
  await once(socket, 'readable');
  await new Promise((resolve) => socket.write(nullCall(), resolve));
  for (let round = 0; round < 5; round++) await echo(other, hello);
  expect(served).toBe(1);
  socket.resume();
  await vi.waitUntil(() => served === 2, { timeout: 60_000 });
});

test('small calls stay whole and in order when the socket takes only a part of one', async () => {
  const server = createServer().listen(0, host);
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const accepted = once(server, 'connection');
  const dialer = tcpDialer({ host, port: (server.address() as AddressInfo).port });
  const connection = await dialer({ message() {}, closed() {} });
  onTestFinished(() => connection.close());
  const [peer] = (await accepted) as [Socket];
  const sent: Buffer[] = [];
  // More than the kernel buffers, and each in a turn of its own.
  for (let xid = 0; xid < 1500; xid++) {
    const body = Buffer.alloc(15_004, `call ${xid}`);
    sent.push(Buffer.from([0x80, 0, body.length >> 8, body.length & 0xff]), body);
    connection.sendCall(xid, { parts: [body], length: body.length, payload: undefined }, { limit: 0 });
    await new Promise(process.nextTick);
  }
  const expected = Buffer.concat(sent);
  const received: Buffer[] = [];
  let length = 0;
  for await (const chunk of peer) {
    received.push(chunk);
    length += chunk.length;
    if (length >= expected.length) break;
  }
  expect(Buffer.concat(received).equals(expected)).toBe(true);
});
