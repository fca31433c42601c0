import { expect, test, vi } from 'vitest';
import { optional } from '../../../src/protocol/operation.ts';
import { GETFH, LOOKUP, PUTROOTFH, READLINK } from '../../../src/protocol/operations/names.ts';
import { CLOSE } from '../../../src/protocol/operations/state.ts';
import { Status } from '../../../src/protocol/status.ts';
import { CURRENT_STATEID } from '../../../src/protocol/types.ts';
import { ALWAYS, connected, mkdir, read, settle, size, user, watch, write } from '../rig.ts';

test.for(['DELAY', 'GRACE'])('%s is waited out, from 0.1 s up to 15 s at a time', async (status) => {
  const { faults, send, finish, clock } = await connected();
  const times = [];
  faults.fail('CREATE', Status[status], { times: 10, when: () => times.push(clock.now()) > 0 });
  await finish(send(PUTROOTFH(), mkdir('a')));
  const waits = times.slice(1).map((time, index) => time - times[index]);
  expect(waits).toEqual([100, 200, 400, 800, 1600, 3200, 6400, 12800, 15000]);
});

test('DELAY on SEQUENCE keeps the slot and the number', async () => {
  const { faults, send, finish } = await connected();
  const seen = [];
  faults.fail('SEQUENCE', Status.DELAY, { times: 3, when: (args) => seen.push(args) > 0 });
  await finish(send(PUTROOTFH(), mkdir('a')));
  expect(seen).toEqual([seen[0], seen[0], seen[0]]);
});

test('DELAY after each of several changes repeats none of them', async () => {
  const { faults, send, finish, names } = await connected();
  faults.fail('CREATE', Status.DELAY, { when: ({ name }) => name === 'inner' });
  faults.fail('GETFH', Status.DELAY, { times: 2 });
  faults.fail('LOOKUP', Status.DELAY, { skip: 1 });
  const results = await finish(send(PUTROOTFH(), mkdir('outer'), mkdir('inner'), GETFH()));
  const [, , , handle] = await send(PUTROOTFH(), LOOKUP('outer'), LOOKUP('inner'), GETFH());
  expect(results).toEqual([undefined, expect.anything(), expect.anything(), handle]);
  expect(names()).toEqual(['outer']);
});

test("a resumed COMPOUND still has its OPEN's stateid", async () => {
  const { faults, send, finish, file, open, server, content } = await connected();
  await file('file');
  const calls = faults.record();
  faults.fail('CLOSE', Status.DELAY);
  const close = CLOSE({ seqid: 0, stateid: CURRENT_STATEID });
  await finish(send(PUTROOTFH(), open('file'), GETFH(), write('text', CURRENT_STATEID), close));
  expect(calls[1]).toEqual(['SEQUENCE', 'PUTFH', 'CLOSE']);
  expect([content('file'), server.state().opens]).toEqual(['text', 0]);
});

test('a failed optional request yields undefined, and the required ones after it run', async () => {
  const { send, file } = await connected();
  const results = await send(await file('file', 'text'), optional(READLINK()), optional(size), read(4));
  expect(results).toEqual([undefined, undefined, undefined, { eof: true, data: Buffer.from('text') }]);
});

test('a change and a READ that is too long to cache both go through, the change once', async () => {
  const { send, file, faults } = await connected();
  const target = await file('file', Buffer.alloc(100_000));
  const calls = faults.record();
  const results = await send(PUTROOTFH(), mkdir('a'), target, read(100_000));
  expect(results[3].data.length).toBe(100_000);
  expect(calls.flat().filter((name) => name === 'CREATE')).toHaveLength(1);
});

test('a failure shows the results before it', async () => {
  const { client } = await connected();
  const outcome = await client.trySend(user, [PUTROOTFH(), size, LOOKUP('missing')]);
  expect(outcome).toMatchObject({ ok: false, error: { code: 'ENOENT' } });
  expect(outcome.results).toEqual([undefined, { size: expect.anything() }]);
});

test('a cut before the reply replays a change from the cache, and runs a read afresh', async () => {
  const { client, faults, send, finish, file } = await connected();
  const target = await file('file', 'text');
  const mayHaveRun = vi.fn();
  faults.cutBeforeReply('CREATE', { times: 3 });
  await finish(client.send(user, [PUTROOTFH(), mkdir('a')], { mayHaveRun }));
  faults.cutBeforeReply('READ');
  expect((await finish(send(target, read(4))))[1].data.toString()).toBe('text');
  expect(mayHaveRun).not.toHaveBeenCalled();
  expect(client.stats()).toMatchObject({ retransmissions: 4, reconnects: 4, sessions: 1 });
});

test('a call whose reply alone is lost is replayed, although the connection stays lively', async () => {
  const { client, faults, send, finish } = await connected({ timeout: 10_000 }, { leaseSeconds: 6 });
  faults.dropReply('CREATE');
  await finish(send(PUTROOTFH(), mkdir('a')));
  expect(client.stats()).toMatchObject({ reconnects: 1, sessions: 1 });
});

test('a replay of a call that is still running waits for it', async () => {
  const { faults, send, finish, clock } = await connected();
  const held = faults.holdOperation('CREATE');
  const call = send(PUTROOTFH(), mkdir('a'));
  await held.triggered;
  faults.cutConnections();
  await clock.advance(5000);
  held.release();
  expect(await finish(call)).toHaveLength(2);
});

test('a reply that is cut short fails its call alone, and the slot goes on', async () => {
  const { client, send, path } = await connected();
  const pass = path.intercept;
  path.intercept = (passage) => {
    if (passage.from === 'client') return pass(passage);
    path.intercept = pass;
    passage.deliver(passage.bytes.subarray(0, -8));
  };
  await expect(send(PUTROOTFH(), mkdir('a'))).rejects.toMatchObject({ code: 'EIO' });
  await settle();
  await send(PUTROOTFH(), mkdir('b'));
  expect(client.stats()).toMatchObject({ sessions: 1, slotsCalibrated: 0, slotsRetired: 0 });
});

test.for([
  [2, 'native', 1000, { slotsCalibrated: 1 }],
  [1, 'native', -3, { slotsCalibrated: 1 }],
  [2, 'fallback', 1, { slotsRetired: 0 }],
  [2, 'fallback', 5, { slotsCalibrated: 1 }],
  [1, 'fallback', -2, { slotsCalibrated: 1 }],
  [2, 'fallback', 1000, { slotsRetired: 1 }],
] as const)(
  '4.%i, %s: a slot that is out by %i costs no call and no session',
  async ([minorVersion, how, by, counts]) => {
    const { client, faults, send, names } = await connected({ minorVersion, extensions: how === 'native' });
    const load = (prefix) =>
      Promise.all(Array.from({ length: 20 }, (_, n) => send(PUTROOTFH(), mkdir(prefix + n))));
    await load('a');
    faults.skewSlot(0, by);
    await load('b');
    await settle();
    await load('c');
    expect(names()).toHaveLength(60);
    expect(client.stats()).toMatchObject({ sessions: 1, ...counts });
    expect(client.status().extensions.SEQUENCE_QUERY.kind).toBe(how);
  },
);

test('other slots work while one is being calibrated', async () => {
  const { faults, send } = await connected();
  const query = faults.holdCall('SEQUENCE_QUERY');
  faults.skewSlot(0);
  await send(PUTROOTFH(), mkdir('a'));
  expect(query.hits).toBe(1);
});

test('a new session is the last resort', async () => {
  const { client, faults, send } = await connected({ slots: 1, extensions: false });
  faults.skewSlot(0, 1000);
  await send(PUTROOTFH(), mkdir('a'));
  expect(client.stats()).toMatchObject({ sessions: 2, clientIds: 1 });
});

test('a stateid that stays bad is checked, and then reported', async () => {
  const { client, faults, listener, file, finish } = await connected();
  const target = await file('file');
  faults.fail('READ', Status.BAD_STATEID, ALWAYS);
  const listed = watch(client.send(user, [target, read(1)]));
  await settle();
  expect([listed.state, listener.checkState.mock.calls.length]).toEqual(['EIO', 0]);
  await expect(finish(client.send(user, () => [target, read(1)]))).rejects.toThrow('BAD_STATEID');
  expect(listener.checkState).toHaveBeenCalled();
});
