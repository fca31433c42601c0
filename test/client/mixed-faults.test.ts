import fc from 'fast-check';
import { expect, test } from 'vitest';
import { GETFH, PUTFH, PUTROOTFH } from '../../src/protocol/operations/names.ts';
import { Status } from '../../src/protocol/status.ts';
import { mkdir, size, startRig, user, watch } from './rig.ts';

const OPERATIONS = [
  'SEQUENCE',
  'CREATE',
  'GETATTR',
  'EXCHANGE_ID',
  'CREATE_SESSION',
  'BIND_CONN_TO_SESSION',
  'DESTROY_SESSION',
  'SESSION_CTL',
  'RECLAIM_COMPLETE',
  'SEQUENCE_QUERY',
];
const operationOf = (n: number) => OPERATIONS[n % OPERATIONS.length];

const STEPS = {
  cut: ({ faults }) => faults.cutConnections(),
  cutBeforeReply: ({ faults }, n) => faults.cutBeforeReply(operationOf(n)),
  dropReply: ({ faults }, n) => faults.dropReply(operationOf(n)),
  delay: ({ faults }, n) => faults.fail(operationOf(n), Status.DELAY),
  slow({ faults, clock }, n) {
    const held = n % 2 ? faults.holdOperation(operationOf(n >> 1)) : faults.holdCall(operationOf(n >> 1));
    clock.after(n * 100, () => held.release());
  },
  dropSessions: ({ faults }) => faults.dropSessions(),
  expire: ({ faults }) => faults.expireLeases(),
  restart: ({ server }) => server.restart(),
  tune: ({ client, calls }, n) => calls.push(watch(client.tune({ slots: 1 + (n % 8) }).catch(() => {}))),
  wait: ({ clock }, n) => clock.advance(n * 20),
  defer: ({ client, calls }) => calls.push(watch(client.defer(user, () => [PUTROOTFH(), size]))),
  work({ client, calls, made, root }, n) {
    for (let left = 1 + (n % 6); left > 0; left--) {
      const name = `${calls.length}`;
      let inDoubt = false;
      const options = {
        priority: ['normal', 'bulk', 'normal', 'idle'][left % 4],
        mayHaveRun: () => {
          inDoubt = true;
        },
      };
      const call = client
        .send(user, () => [root, mkdir(name), size], options)
        .then(
          () => made.push(name),
          (error) => {
            if (!(inDoubt && error.code === 'EEXIST') && error.code !== 'ETIMEDOUT') throw error;
          },
        );
      calls.push(watch(call));
    }
  },
};

const step = fc.tuple(fc.constantFrom(...Object.keys(STEPS), 'work', 'work', 'wait', 'wait'), fc.nat(99));
const settings = fc.record({
  connections: fc.integer({ min: 1, max: 3 }),
  extensions: fc.boolean(),
  persist: fc.boolean(),
  gather: fc.constantFrom(undefined, queueMicrotask),
  persistence: fc.constantFrom('hard', 'softerr'),
  backchannel: fc.constantFrom('shared', 'dedicated'),
});

test('under any mix of faults each call ends, no change runs twice unannounced, and the client comes to rest', async () => {
  const property = fc.asyncProperty(
    settings,
    fc.array(step, { maxLength: 30, size: 'max' }),
    async (chosen, steps) => {
      const rig = await startRig({ leaseSeconds: 20, persist: chosen.persist });
      const paths = Array.from({ length: chosen.connections }, () => rig.newPath());
      const { client } = await rig.connect({ ...chosen, paths, timeout: 2000, retrans: 1 });
      const root = PUTFH((await client.send(user, [PUTROOTFH(), GETFH()]))[1]);
      const world = { ...rig, client, root, calls: [], made: [] };
      for (const [name, n] of steps) await STEPS[name](world, n);
      await rig.clock.advance(10_000);
      rig.faults.clear();

      const atRest = () => {
        const { state, slots, backchannel, paths } = client.status();
        const ended = world.calls.every((call) => call.state !== 'pending');
        const connected = backchannel !== 'down' && paths.every((path) => path.state === 'up');
        return ended && connected && state === 'ready' && slots.busy + slots.waiting === 0;
      };
      for (let second = 0; second < 120 && !atRest(); second++) await rig.clock.advance(1000);
      expect(atRest(), JSON.stringify(client.status())).toBe(true);
      expect(world.calls.filter(({ state }) => state !== 'done')).toEqual([]);
      expect(rig.names()).toEqual(expect.arrayContaining(world.made));
      expect(client.stats().slotsRetired).toBe(0);
      await rig.finish(client.close());
      await rig.server.close();
      expect(rig.clock.timers.size).toBe(0);
    },
  );
  await fc.assert(property, { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 40) });
});
