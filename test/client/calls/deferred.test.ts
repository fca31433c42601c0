import { expect, test } from 'vitest';
import { userCredential } from '../../../src/base/credential.ts';
import { GETFH, LOOKUP, PUTFH, PUTROOTFH } from '../../../src/protocol/operations/names.ts';
import { CLOSE } from '../../../src/protocol/operations/state.ts';
import { Status } from '../../../src/protocol/status.ts';
import { connected, mkdir, settle, size, user, watch } from '../rig.ts';

/** Opens that many files, and defers their CLOSEs. */
async function withDeferredCloses(count: number, serverOptions = {}) {
  const rig = await connected({}, serverOptions);
  const closes = [];
  for (let index = 0; index < count; index++) {
    await rig.file(`${index}`);
    const [, { stateid }, handle] = await rig.send(PUTROOTFH(), rig.open(`${index}`), GETFH());
    closes.push([PUTFH(handle), CLOSE({ seqid: 0, stateid })]);
  }
  const calls = rig.faults.record();
  const closed = Promise.all(closes.map((requests) => rig.client.defer(user, () => requests)));
  return { ...rig, calls, closed, opens: () => rig.server.state().opens };
}

test('deferred requests are piggybacked on the next call of the same user, unseen by it', async () => {
  const { client, send, calls, closed, opens } = await withDeferredCloses(2);
  await client.send(userCredential(4711, 4711), [PUTROOTFH()]);
  expect(await send(PUTROOTFH())).toEqual([undefined]);
  await closed;
  expect(calls.map((call) => call.join(' '))).toEqual([
    'SEQUENCE PUTROOTFH',
    'SEQUENCE PUTROOTFH PUTFH CLOSE PUTFH CLOSE',
  ]);
  expect(opens()).toBe(0);
});

test('with no call to carry them they go together after a moment', async () => {
  const { finish, calls, closed, opens } = await withDeferredCloses(40);
  await finish(closed);
  expect([calls.length, opens()]).toEqual([2, 0]);
});

test('one that has just come gets its own moment, whatever rode before it', async () => {
  const { client, clock, send, calls } = await withDeferredCloses(1);
  await clock.advance(40);
  await send(PUTROOTFH());
  void client.defer(user, () => [PUTROOTFH()]);
  await clock.advance(49);
  expect(calls).toHaveLength(1);
  await clock.advance(1);
  expect(calls).toHaveLength(2);
});

test('they are sent again when the call in front failed', async () => {
  const { send, finish, closed, opens } = await withDeferredCloses(2);
  await expect(send(PUTROOTFH(), LOOKUP('missing'))).rejects.toMatchObject({ code: 'ENOENT' });
  await finish(closed);
  expect(opens()).toBe(0);
});

test.for([
  ['SERVERFAULT', 1],
  ['DELAY', 0],
  ['REP_TOO_BIG_TO_CACHE', 0],
] as const)('%s for one of them troubles neither the call nor the others', async ([status, left]) => {
  const { send, finish, faults, closed, opens } = await withDeferredCloses(3);
  faults.fail('CLOSE', Status[status], { skip: 1 });
  expect(await send(PUTROOTFH(), mkdir('a'))).toHaveLength(2);
  await finish(closed);
  expect(opens()).toBe(left);
});

test('one that is delayed halfway does not repeat its first half', async () => {
  const { client, faults, finish, names } = await connected();
  faults.fail('CREATE', Status.DELAY, { skip: 1 });
  await finish(client.defer(user, () => [PUTROOTFH(), mkdir('a'), PUTROOTFH(), mkdir('b')]));
  expect(names()).toEqual(['a', 'b']);
});

test('they never overflow a small reply cache', async () => {
  const { client, send, finish, closed, opens } = await withDeferredCloses(30, {
    limits: { cachedReply: 1024 },
  });
  await send(PUTROOTFH(), mkdir('a'), size);
  await finish(closed);
  expect([opens(), client.stats().operations.CLOSE.errors]).toEqual([0, 0]);
});

test('they outlive their session', async () => {
  const { send, faults, finish, closed, opens } = await withDeferredCloses(2);
  faults.dropSessions();
  await send(PUTROOTFH());
  await finish(closed);
  expect(opens()).toBe(0);
});

test('an empty list, or a function that throws, sends nothing', async () => {
  const { client, faults } = await connected();
  const calls = faults.record();
  const both = watch(Promise.all([client.defer(user, () => []), client.defer(user, () => JSON.parse('{'))]));
  client.flushDeferred();
  await settle();
  expect([both.state, calls]).toEqual(['done', []]);
});

test('close sends what is still deferred', async () => {
  const { client, calls } = await withDeferredCloses(1);
  await client.close();
  expect(calls.map((call) => call.at(-1))).toEqual(['CLOSE', 'DESTROY_SESSION', 'DESTROY_CLIENTID']);
});

test('while calls keep coming, none of them needs a call of its own', async () => {
  const { client, send, faults, clock } = await connected();
  const calls = faults.record();
  for (let turn = 0; turn < 40; turn++) {
    // As when a file's last close reaches the daemon just after the next file's open.
    const sent = send(PUTROOTFH(), GETFH());
    void client.defer(user, () => [PUTROOTFH()]);
    await sent;
    await clock.advance(10);
  }
  expect(calls).toHaveLength(40);
});
