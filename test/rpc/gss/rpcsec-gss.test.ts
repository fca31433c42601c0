import { expect, test } from 'vitest';
import { userCredential } from '../../../src/base/credential.ts';
import type { KerberosFlavor } from '../../../src/rpc/auth/flavor.ts';
import { ConnectionLost } from '../../../src/rpc/channel.ts';
import { connector } from '../../../src/rpc/endpoint.ts';
import { TicketError } from '../../../src/rpc/gss/mechanism.ts';
import { rpcsecGss } from '../../../src/rpc/gss/rpcsec-gss.ts';
import { alice, echo, echoCall, echoService } from '../echo-service.ts';
import { manualClock, settle } from '../manual-clock.ts';
import { memoryDialer, type Passage } from '../memory-transport.ts';
import { toyMechanism, toyServer } from './toy-gss.ts';

const WINDOW = 8;
const data = Buffer.from('a secret');

async function setUp(flavor: KerberosFlavor = 'krb5i') {
  const clock = manualClock();
  const tickets = new Map([[alice.uid, 10_000]]);
  const server = toyServer(WINDOW);
  const wire = { intercept: (passage: Passage): unknown => passage.deliver() };
  const dialer = memoryDialer(server.acceptor, (passage) => wire.intercept(passage));
  const connect = connector(dialer, rpcsecGss(toyMechanism(clock, tickets), flavor, clock));
  return { clock, tickets, server, wire, connect, channel: await connect(echoService) };
}

test.each(['krb5', 'krb5i', 'krb5p'] as const)('calls under %s share one context', async (flavor) => {
  const { channel, server } = await setUp(flavor);
  const replies = await Promise.all(Array.from({ length: 50 }, () => echo(channel, data)));
  expect(replies).toEqual(Array(50).fill({ uid: alice.uid, data }));
  expect(server.created).toBe(1);
});

test("a user without a ticket is refused, and does not get another's context", async () => {
  const { channel, tickets } = await setUp();
  await echo(channel, data);
  const asBob = { ...echoCall(data), credential: userCredential(7, 7) };
  await expect(channel.call(asBob)).rejects.toBeInstanceOf(TicketError);
  tickets.set(7, 10_000);
  expect((await channel.call(asBob)).u32()).toBe(7);
});

test.each(['krb5i', 'krb5p'] as const)('under %s no reply with a flipped bit is accepted', async (flavor) => {
  let length = Infinity;
  // A changed xid or message type makes it the reply to no call.
  for (let byte = 8; byte < length; byte++) {
    const { channel, wire } = await setUp(flavor);
    await echo(channel, data);
    wire.intercept = ({ type, bytes, deliver }) => {
      if (type === 'reply') {
        length = bytes.length;
        bytes[byte] ^= 1 << (byte % 3);
      }
      deliver();
    };
    await expect(echo(channel, data), `byte ${byte}`).rejects.toBeInstanceOf(ConnectionLost);
  }
  expect(length).toBeGreaterThan(60);
});

test("an old reply's results under a new reply's verifier are not accepted", async () => {
  const { channel, wire } = await setUp();
  await echo(channel, data);
  const BODY = 40;
  let old: Buffer | undefined;
  wire.intercept = ({ type, bytes, deliver }) => {
    if (type === 'reply') old ??= bytes;
    deliver(type === 'reply' && old ? Buffer.concat([bytes.subarray(0, BODY), old.subarray(BODY)]) : bytes);
  };
  await echo(channel, data);
  await expect(echo(channel, data)).rejects.toThrow("another call's results");
});

test('under krb5i nothing reaches a sink unchecked', async () => {
  const { channel } = await setUp();
  const sink = Buffer.alloc(4096);
  const large = Buffer.alloc(4096, 1);
  expect((await echo(channel, large, sink)).data).toEqual(large);
  expect(sink).toEqual(Buffer.alloc(4096));
});

test('a context is made anew when it expires and when the server forgets it', async () => {
  const { channel, clock, server, tickets } = await setUp();
  await echo(channel, data);
  await clock.advance(10_000);
  await expect(echo(channel, data)).rejects.toBeInstanceOf(TicketError);
  tickets.set(alice.uid, 20_000);
  await echo(channel, data);
  server.contexts.clear();
  await Promise.all(Array.from({ length: 20 }, () => echo(channel, data)));
  expect(server.created).toBe(3);
});

test('a server that refuses every context is not asked for ever', async () => {
  const { channel, server } = await setUp();
  server.refuseAll = true;
  await expect(echo(channel, data)).rejects.toMatchObject({ refusal: 'AUTH_ERROR', code: 'EACCES' });
  expect(server.created).toBe(3);
});

test('a slow call never falls out of the window, and holds the others up only briefly', async () => {
  const { channel, clock, server, wire } = await setUp();
  await echo(channel, data);
  let held: Passage | undefined;
  wire.intercept = (passage) => {
    if (held) passage.deliver();
    held ??= passage;
  };
  const slow = echo(channel, data);
  let answered = 0;
  for (let count = 0; count < 30; count++) void echo(channel, data).then(() => answered++);
  await settle();
  expect(answered).toBe(WINDOW - 1);
  await clock.advance(500);
  expect(answered).toBe(30);
  held?.deliver();
  await slow;
  await settle();
  expect(server).toMatchObject({ dropped: 0, created: 2 });
  expect(server.contexts.size).toBe(1);
});

test('calls that wait for the window or for a context hear of a lost connection', async () => {
  const { channel, tickets, wire } = await setUp();
  await echo(channel, data);
  wire.intercept = () => {};
  tickets.set(7, 10_000);
  const calls: Promise<unknown>[] = Array.from({ length: 20 }, () => echo(channel, data));
  calls.push(channel.call({ ...echoCall(data), credential: userCredential(7, 7) }));
  await settle();
  channel.close();
  for (const outcome of await Promise.allSettled(calls)) {
    expect(outcome).toMatchObject({ reason: expect.any(ConnectionLost) });
  }
});

test('a new connection takes over the context of a lost one, and needs no ticket for that', async () => {
  const { channel, connect, server, tickets } = await setUp();
  await echo(channel, data);
  tickets.clear();
  channel.close();
  expect((await echo(await connect(echoService), data)).data).toEqual(data);
  await expect(echo(await connect(echoService), data)).rejects.toBeInstanceOf(TicketError);
  expect(server.created).toBe(1);
});
