import { expect, test, vi } from 'vitest';
import { optional } from '../../../src/protocol/operation.ts';
import { GETFH, PUTROOTFH, READLINK } from '../../../src/protocol/operations/names.ts';
import { SequenceFlag } from '../../../src/protocol/operations/session.ts';
import { Status } from '../../../src/protocol/status.ts';
import { ALWAYS, connected, mkdir, read, settle, size, startRig, user, watch } from '../rig.ts';

const raise = (faults, flag: number, matching = {}) =>
  faults.intercept('SEQUENCE', async (_, run) => ({ ...(await run()), statusFlags: flag }), matching);

test('a lost session is replaced without touching the state, and only a change in doubt is told so', async () => {
  const { client, faults, listener, finish } = await connected();
  const [unsent, inDoubt] = [vi.fn(), vi.fn()];
  faults.dropSessions();
  await client.send(user, [PUTROOTFH(), mkdir('a')], { mayHaveRun: unsent });

  const held = faults.holdReply('CREATE');
  const call = client.send(user, [PUTROOTFH(), mkdir('b')], { mayHaveRun: inDoubt });
  await held.triggered;
  faults.dropSessions();
  faults.cutConnections();
  await expect(finish(call)).rejects.toMatchObject({ code: 'EEXIST' });
  expect([unsent, inDoubt, listener.stateVoid].map(({ mock }) => mock.calls.length)).toEqual([0, 1, 0]);
  expect(client.stats()).toMatchObject({ sessions: 3, clientIds: 1 });
});

test('after a restart come reclaim, RECLAIM_COMPLETE and plain opens, and only then the waiting calls', async () => {
  const { client, server, faults, listener, finish, send } = await connected();
  listener.reclaim.mockImplementation((ahead) => ahead(user, [PUTROOTFH(), size]));
  listener.reopen.mockImplementation(async (ahead) => {
    expect(client.leaseValid).toBe(false);
    await ahead(user, [PUTROOTFH()]);
  });
  await server.restart();
  const calls = faults.record();
  await finish(send(PUTROOTFH(), mkdir('a')));
  expect(calls.slice(-4).map((call) => call.at(-1))).toEqual([
    'GETATTR',
    'RECLAIM_COMPLETE',
    'PUTROOTFH',
    'CREATE',
  ]);
  expect(listener.stateVoid.mock.calls).toEqual([[true]]);
  expect([client.leaseValid, client.hasBackchannel]).toEqual([true, true]);
});

const STEPS = ['EXCHANGE_ID', 'CREATE_SESSION', 'SET_WORKFLOW_TAG', 'READLINK', 'RECLAIM_COMPLETE', 'GETFH'];
const FAULTS = {
  'a cut': ({ faults }) => faults.cutConnections(),
  'a lost session': ({ faults }) => faults.dropSessions(),
  'another restart': ({ server }) => server.restart(),
};

test.for(STEPS.flatMap((step) => Object.keys(FAULTS).map((fault) => [step, fault])))(
  'recovery that is struck at %s by %s still completes',
  async ([step, fault]) => {
    const rig = await connected({ tag: 5n });
    const { client, server, faults, listener, finish, send } = rig;
    const completed = [];
    for (const [method, marker] of [
      ['reclaim', optional(READLINK())],
      ['reopen', GETFH()],
    ]) {
      listener[method].mockImplementation(async (ahead) => {
        await ahead(user, [PUTROOTFH(), marker]);
        completed.push([method, client.clientid]);
      });
    }
    await server.restart();
    const held = faults.holdReply(step);
    const call = send(PUTROOTFH(), mkdir('a'));
    await finish(held.triggered);
    await FAULTS[fault](rig);
    held.release();
    await finish(call);
    expect(completed.slice(-2)).toEqual([
      ['reclaim', client.clientid],
      ['reopen', client.clientid],
    ]);
    expect(server.state()).toMatchObject({ clients: 1, sessions: 1 });
    expect(client.status()).toMatchObject({ state: 'ready', backchannel: 'shared' });
    expect(server.tags()).toHaveProperty('5');
  },
);

test('nothing is reclaimed when the lease is known to have run out, or from another server scope', async () => {
  const { server, faults, listener, finish, send } = await connected();
  faults.fail('SEQUENCE', Status.EXPIRED);
  await finish(send(PUTROOTFH()));
  await server.restart();
  faults.intercept('EXCHANGE_ID', async (_, run) => ({ ...(await run()), serverScope: 'elsewhere' }));
  await finish(send(PUTROOTFH()));
  expect(listener.stateVoid.mock.calls).toEqual([[false], [false]]);
  expect([listener.reclaim, listener.reopen].map(({ mock }) => mock.calls.length)).toEqual([0, 2]);
});

test('a server that refuses new sessions is tried until it relents, and complained of once', async () => {
  const { faults, send, clock, lines, finish } = await connected();
  const refusal = faults.fail('CREATE_SESSION', Status.NOSPC, ALWAYS);
  faults.dropSessions();
  const call = send(PUTROOTFH());
  await clock.advance(60_000);
  expect(refusal.hits).toBeLessThan(15);
  refusal.release();
  await finish(call);
  expect(lines).toEqual([expect.stringContaining('NOSPC')]);
});

test('a revocation flag that never clears is checked ever more rarely', async () => {
  const { faults, send, clock, listener } = await connected();
  raise(faults, SequenceFlag.ADMIN_STATE_REVOKED, ALWAYS);
  for (let call = 0; call < 100; call++) await Promise.all([send(PUTROOTFH()), clock.advance(100)]);
  expect(listener.checkState).toHaveBeenCalledTimes(7);
});

test('each other flag of SEQUENCE gets its remedy', async () => {
  const { client, faults, send, listener, clock } = await connected();
  const after = async (flag: number, matching = {}) => {
    const raised = raise(faults, flag, matching);
    const calls = faults.record();
    await send(PUTROOTFH());
    await clock.advance(1000);
    await send(PUTROOTFH());
    await settle();
    raised.release();
    return calls.flat();
  };
  expect(await after(SequenceFlag.CB_PATH_DOWN)).toContain('BIND_CONN_TO_SESSION');
  expect([client.hasBackchannel, listener.recallAny.mock.calls]).toEqual([true, []]);
  await after(SequenceFlag.CB_PATH_DOWN, ALWAYS);
  expect([client.hasBackchannel, listener.recallAny.mock.lastCall]).toEqual([false, [0]]);
  expect(await after(SequenceFlag.BACKCHANNEL_FAULT)).toContain('CREATE_SESSION');
  expect(await after(SequenceFlag.RESTART_RECLAIM_NEEDED)).toContain('RECLAIM_COMPLETE');
  expect(listener.reclaim).toHaveBeenCalledTimes(1);
});

test('a call on a silent path is replayed on the other within timeo, and the path comes back', async () => {
  const { newPath, connect, clock, lines } = await startRig();
  const paths = [newPath('first'), newPath('second')];
  const { client, send } = await connect({ paths, timeout: 8000 });
  const pass = paths[0].intercept;
  paths[0].intercept = () => {};
  const call = watch(send(PUTROOTFH(), mkdir('a')));
  await clock.advance(8000);
  expect(call.state).toBe('done');
  await clock.advance(30_000);
  expect(client.status().paths).toMatchObject([{ state: 'down' }, { state: 'up', carries: 'both' }]);
  paths[0].intercept = pass;
  await clock.advance(60_000);
  expect(client.status().paths).toMatchObject([{ state: 'up' }, { state: 'up' }]);
  expect(lines).toEqual([expect.stringContaining('first is down'), 'the path to first is back']);
});

test('a silent path does not cost the lease, however long timeo is', async () => {
  const { newPath, connect, clock } = await startRig({ leaseSeconds: 30 });
  const paths = [newPath('first'), newPath('second')];
  const { client } = await connect({ paths, timeout: 600_000 });
  paths[0].intercept = () => {};
  await clock.advance(200_000);
  expect([client.leaseValid, client.stats().clientIds]).toEqual([true, 1]);
});

test('every connection is back in use after a restart', async () => {
  const { newPath, connect, clock, server, faults, finish } = await startRig();
  const paths = [newPath(), newPath(), newPath('trunk')];
  const { client, send, file } = await connect({ paths, backchannel: 'dedicated' });
  const target = await file('file');
  await server.restart();
  await clock.advance(5000);
  const before = client.status().paths;
  await finish(Promise.all(Array.from({ length: 30 }, () => send(target, read(1)))));
  const used = client.status().paths.map(({ replies }, index) => replies > before[index].replies);
  expect(used).toEqual([true, true, true, false]);
  await faults.recallAny(1);
});

test('a path to another server fails the mount, and leaves nothing on either', async () => {
  const [ours, theirs] = [await startRig(), await startRig()];
  const paths = [ours.newPath('filer'), ours.newPath('stranger', theirs.server)];
  await expect(ours.connect({ paths })).rejects.toThrow(/^stranger is another server than filer/);
  expect([ours.server.state().clients, theirs.server.state().clients]).toEqual([0, 0]);
});
