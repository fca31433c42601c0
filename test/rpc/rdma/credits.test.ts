import { describe, expect, test } from 'vitest';
import { echo } from '../echo-service.ts';
import { connectedPair, heldEcho, MIB, pattern, settle } from './pair.ts';

describe('credits', () => {
  test('one call goes before the first reply, and then as many as were granted', async () => {
    const { service, held, open } = heldEcho();
    const { client } = await connectedPair({ service });
    const calls = Array.from({ length: 300 }, (_, n) => echo(client, pattern(5000 + n, n)));
    await settle();
    expect(held).toHaveLength(1);
    held.pop()?.();
    await settle();
    expect(held).toHaveLength(64);
    open();
    for (const [n, { data }] of (await Promise.all(calls)).entries()) {
      expect(data.equals(pattern(5000 + n, n))).toBe(true);
    }
  });

  test('callbacks are answered while every forward credit is in use', async () => {
    const { service, held, open } = heldEcho();
    const { client, server } = await connectedPair({ service });
    const calls = Array.from({ length: 100 }, () => echo(client, pattern(8)));
    await settle();
    held.pop()?.();
    await settle();
    const callbacks = await Promise.all(Array.from({ length: 50 }, (_, n) => echo(server, pattern(n))));
    expect(callbacks.map(({ data }) => data.length)).toEqual([...Array(50).keys()]);
    expect(held).toHaveLength(64);
    open();
    await Promise.all(calls);
  });

  test('callbacks have credits of their own', async () => {
    const { service, held } = heldEcho();
    const { server } = await connectedPair({ callbacks: service });
    for (let n = 0; n < 20; n++) void echo(server, pattern(8));
    await settle();
    held.pop()?.();
    await settle();
    expect(held).toHaveLength(8);
  });

  test('a callback that does not fit inline fails by itself', async () => {
    const { client, server } = await connectedPair();
    expect(client.connection.backchannelLimit).toBe(4068);
    await expect(echo(server, pattern(5000))).rejects.toThrow('too long for RDMA');
    expect((await echo(server, pattern(3000))).data).toEqual(pattern(3000));
  });
});

describe('locked memory', () => {
  test('large calls on several connections take turns within the limit, at both ends', async () => {
    const { client, connect, verbs, serverVerbs } = await connectedPair({ limit: 8 * MIB });
    const channels = [client, await connect(), await connect()];
    const data = pattern(MIB);
    const replies = await Promise.all(Array.from({ length: 18 }, (_, n) => echo(channels[n % 3], data)));
    expect(replies.every((reply) => reply.data.equals(data))).toBe(true);
    expect(Math.max(verbs.mostLocked, serverVerbs.mostLocked)).toBeLessThan(8 * MIB);
  });

  test('a small call passes those that wait for memory, and a closed connection frees its share', async () => {
    const { service, held, open } = heldEcho();
    const { client, connect, verbs } = await connectedPair({ service, limit: 5 * MIB });
    const other = await connect();
    const first = echo(other, pattern(8));
    await settle();
    held.pop()?.();
    await first;
    const stuck = echo(client, pattern(MIB));
    const waiting = [echo(other, pattern(MIB)), echo(other, pattern(8))];
    await settle();
    expect(verbs.queuePairs.map((end) => [end.sent.length, end.exposed.length])).toEqual([
      [1, 2],
      [2, 0],
    ]);
    client.close();
    await expect(stuck).rejects.toThrow('the connection was lost');
    open();
    expect((await Promise.all(waiting)).map(({ data }) => data.length)).toEqual([MIB, 8]);
  });

  test('connections beyond the limit are refused with the remedy, until one closes', async () => {
    const { client, connect } = await connectedPair({ limit: 5 * MIB });
    for (let n = 1; n < 6; n++) await connect();
    await expect(connect()).rejects.toThrow(/limit is 5120 KiB and RDMA needs at least \d+ KiB; raise it/);
    client.close();
    await settle();
    expect((await echo(await connect(), pattern(8))).data).toEqual(pattern(8));
  });

  test('a device that refuses memory which the limit allows gives the same remedy', async () => {
    const { client, verbs } = await connectedPair();
    verbs.enforcedLimit = MIB;
    await expect(echo(client, pattern(MIB))).rejects.toThrow(/locked-memory limit is too low.*ulimit -l/);
  });
});
