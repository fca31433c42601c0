import { describe, expect, test, vi } from 'vitest';
import { userCredential } from '../../../src/base/credential.ts';
import { GETFH, LOOKUP, PUTFH, PUTROOTFH } from '../../../src/protocol/operations/names.ts';
import { Status } from '../../../src/protocol/status.ts';
import { ALWAYS, connected, mkdir, read, settle, size, user, watch, write } from '../rig.ts';

async function merging(clientOptions = {}, serverOptions = {}) {
  const rig = await connected({ gather: process.nextTick, ...clientOptions }, serverOptions);
  const root = PUTFH((await rig.send(PUTROOTFH(), GETFH()))[1]);
  let counted = rig.client.stats().calls;
  return {
    ...rig,
    root,
    makeAll: (names: string[], options = {}) =>
      names.map((name) => rig.client.send(user, [root, mkdir(name), GETFH()], options)),
    /** The COMPOUNDs since it was last asked. */
    calls() {
      const before = counted;
      counted = rig.client.stats().calls;
      return counted - before;
    },
  };
}

const NAMES = ['a', 'b', 'c', 'd', 'e'];
const named = (wanted: string) => ({ when: ({ name }) => name === wanted });

test('calls of one turn share a COMPOUND, and each gets its own results', async () => {
  const rig = await merging();
  const files = await Promise.all(NAMES.map((name) => rig.file(name, name.repeat(3))));
  rig.calls();
  const sink = () => ({ sink: Buffer.alloc(9) });
  const results = await Promise.all(files.map((file) => rig.client.send(user, [file, read(9)], sink())));
  expect(results.map(([, { data }]) => `${data}`)).toEqual(['aaa', 'bbb', 'ccc', 'ddd', 'eee']);
  expect(rig.calls()).toBe(1);
});

test('on an unknown server, which may be knfsd, a READ or a WRITE goes alone', async () => {
  const rig = await merging();
  const file = await rig.file('file', 'abc');
  rig.client.parts.handshake.identity.implementation = undefined;
  rig.calls();
  await Promise.all(
    ['a', 'b'].flatMap(() => [rig.send(file, size), rig.send(file, read(3)), rig.send(file, write('x'))]),
  );
  expect(rig.calls()).toBe(5);
});

test('without `gather`, as on a mount, each call has a COMPOUND of its own', async () => {
  const rig = await merging({ gather: undefined });
  await Promise.all(rig.makeAll(NAMES));
  expect(rig.calls()).toBe(5);
});

test("another user's call, and one that does not start with a file handle, go apart", async () => {
  const { client, root, calls, send } = await merging();
  await Promise.all([
    send(root, size),
    client.send(userCredential(7, 7), [root, size]),
    expect(send(size)).rejects.toMatchObject({ status: Status.NOFILEHANDLE }),
    send(root, size),
  ]);
  expect(calls()).toBe(3);
});

test('a call fails by itself, and so does one whose function throws', async () => {
  const rig = await merging();
  const before = rig.makeAll(['a', 'b']);
  const missing = rig.send(rig.root, LOOKUP('missing'));
  const throwing = rig.client.send(user, () => {
    throw new RangeError('no');
  });
  const seen = [...before, missing, throwing, ...rig.makeAll(['c', 'a', 'd'])].map(watch);
  await rig.clock.advance(1);
  expect(seen.map(({ state }) => state).join()).toBe('done,done,ENOENT,RangeError,done,EEXIST,done');
  expect(rig.names()).toEqual(['a', 'b', 'c', 'd']);
});

test('DELAY holds back only the call that got it, and what that had done is not repeated', async () => {
  const rig = await merging();
  const fault = rig.faults.fail('GETATTR', Status.DELAY, ALWAYS);
  const seen = [...rig.makeAll(['a']), rig.send(rig.root, mkdir('b'), size), ...rig.makeAll(['c'])].map(
    watch,
  );
  await settle();
  await rig.clock.advance(1000);
  expect(seen.map(({ state }) => state)).toEqual(['done', 'pending', 'done']);
  fault.release();
  await rig.clock.advance(20_000);
  expect(seen[1].state).toBe('done');
});

describe('exactly once', () => {
  test('a COMPOUND whose reply was cut off is answered from the reply cache', async () => {
    const rig = await merging();
    rig.faults.cutBeforeReply('CREATE');
    const mayHaveRun = vi.fn();
    // A call that changes nothing comes first, so the cache is asked for on behalf of its companions.
    await rig.finish(Promise.all([rig.send(rig.root, size), ...rig.makeAll(NAMES, { mayHaveRun })]));
    expect([rig.names(), rig.client.stats().retransmissions]).toEqual([NAMES, 1]);
    expect(mayHaveRun).not.toHaveBeenCalled();
  });

  test('a change never shares a reply that is too long to cache', async () => {
    const rig = await merging();
    const file = await rig.file('file', Buffer.alloc(100_000));
    rig.faults.cutBeforeReply('CREATE');
    rig.calls();
    const reading = () => rig.send(file, read(100_000));
    await rig.finish(Promise.all([reading(), ...rig.makeAll(['a', 'b']), reading()]));
    expect(rig.names()).toEqual(['a', 'b', 'file']);
  });

  test('after a restart each change hears that it may have run, and no other call does', async () => {
    const rig = await merging();
    const lost = rig.faults.dropReply('CREATE');
    const [changed, looked] = [vi.fn(), vi.fn()];
    const look = rig.client.send(user, [rig.root, size], { mayHaveRun: looked });
    const all = Promise.allSettled([look, ...rig.makeAll(NAMES, { mayHaveRun: changed })]);
    await lost.triggered;
    await settle();
    await rig.server.restart();
    const outcomes = (await rig.finish(all)).map(({ reason }) => reason?.code);
    expect(outcomes).toEqual([undefined, ...NAMES.map(() => 'EEXIST')]);
    expect([changed.mock.calls.length, looked.mock.calls.length]).toEqual([5, 0]);
  });

  test('a soft timeout fails every call of the COMPOUND, and each hears its late results', async () => {
    const rig = await merging({ persistence: 'softerr', timeout: 1000, retrans: 0, extensions: false });
    const held = rig.faults.holdOperation('CREATE', named('c'));
    const late = vi.fn();
    const seen = rig.makeAll(NAMES, { late }).map(watch);
    await rig.clock.advance(3000);
    expect(seen.map(({ state }) => state)).toEqual(NAMES.map(() => 'ETIMEDOUT'));
    held.release();
    await rig.clock.advance(30_000);
    expect(late.mock.calls.map(([results]) => results.length)).toEqual([3, 3, 3, 3, 3]);
  });
});

describe("the session's limits", () => {
  test('are kept for operations, cached replies, replies and requests', async () => {
    const rig = await merging({ maxRequest: 16_384, maxResponse: 16_384 });
    const file = await rig.file('file', Buffer.alloc(3000));
    const many = (make: (index: number) => Promise<unknown>) =>
      Array.from({ length: 100 }, (_, n) => make(n));
    rig.calls();
    await Promise.all([
      ...many(() => rig.send(file, GETFH())),
      ...many((index) => rig.send(rig.root, mkdir(`${index}`), size, size, size)),
      ...many(() => rig.send(file, read(3000))),
      ...many(() => rig.send(file, write(Buffer.alloc(3000)))),
    ]);
    expect(Object.values(rig.client.stats().operations).filter(({ errors }) => errors > 0)).toEqual([]);
    expect(rig.calls()).toBeLessThan(100);
  });

  test.each(['RESOURCE', 'REP_TOO_BIG_TO_CACHE', 'TOO_MANY_OPS'])(
    'a call that meets %s in company goes on alone',
    async (status) => {
      for (const operation of ['SEQUENCE', 'CREATE', 'GETFH']) {
        const rig = await merging();
        rig.faults.fail(operation, Status[status], { skip: operation === 'SEQUENCE' ? 0 : 2 });
        await rig.finish(Promise.all(rig.makeAll(NAMES)));
        expect(rig.names()).toEqual(NAMES);
      }
    },
  );
});
