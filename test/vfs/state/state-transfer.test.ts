// Faults that strike while opens and locks go to the server in batches, or while they are given back.
import { constants, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { inWorld, LEASE } from '../../model/world.ts';

const FILES = ['f', 'g', 'h'];
const RANGES = 300;
const ALL = { opens: 2 * FILES.length, locks: RANGES * FILES.length };

const outcome = (work) =>
  work.then(
    () => 'ok',
    (error) => error.code,
  );

/** Each file has a spare descriptor, and one with many ranges, all under a delegation. */
const withLocks = (scenario, setup = {}) =>
  inWorld(setup, async (world) => {
    const { kernel } = world.mounts[0];
    const files = [];
    for (const name of FILES) {
      writeFileSync(join(world.directory, name), '');
      await kernel.open(name, constants.O_RDWR);
      const file = await kernel.open(name, constants.O_RDWR);
      for (let at = 0n; at < 2 * RANGES; at += 2n) await kernel.lock(file, 'write', undefined, at, at);
      files.push(file);
    }
    const writes = () =>
      Promise.all(files.map((file) => outcome((async () => kernel.write(file, 0, Buffer.from('x')))())));
    await scenario({ ...world, faults: world.server.faults, kernel, writes });
  });

const OCCASIONS = {
  recall: (server) => server.faults.recall(),
  restart: (server) => server.restart(),
};

const after = (fault, strike) => void fault.triggered.then(strike);
const HARMLESS = {
  'DELAY for some LOCKs': ({ faults }) => faults.fail('LOCK', Status.DELAY, { skip: 70, times: 9 }),
  'DELAY for some OPENs': ({ faults }) => faults.fail('OPEN', Status.DELAY, { skip: 1, times: 3 }),
  'a server that runs out of room': ({ faults }) => faults.fail('LOCK', Status.RESOURCE, { skip: 70 }),
  'a cut': ({ faults }) => after(faults.dropReply('LOCK', { skip: 200 }), () => faults.cutConnections()),
  'a lost session': ({ faults }) =>
    after(faults.dropReply('LOCK', { skip: 200 }), () => {
      faults.dropSessions();
      faults.cutConnections();
    }),
  'a restart': ({ faults, server }) => after(faults.dropReply('LOCK', { skip: 200 }), () => server.restart()),
};

for (const [occasion, begin] of Object.entries(OCCASIONS)) {
  test.for(Object.keys(HARMLESS))(`on a ${occasion}, %s costs no lock`, (fault) =>
    withLocks(async (world) => {
      HARMLESS[fault](world);
      await begin(world.server);
      await world.sleep(3 * LEASE);
      expect(world.server.state()).toMatchObject({ ...ALL, revoked: 0 });
      expect(await world.writes()).toEqual(['ok', 'ok', 'ok']);
    }),
  );

  test(`on a ${occasion}, a range that is refused costs its owner's locks and no other's`, () =>
    withLocks(async ({ server, faults, sleep, writes }) => {
      let victim;
      const when = ({ offset }, { file }) => {
        victim ??= file.key;
        return offset === 100n && file.key === victim;
      };
      faults.fail('LOCK', Status.RECLAIM_CONFLICT, { when, times: Infinity });
      await begin(server);
      await sleep(3 * LEASE);
      expect((await writes()).sort()).toEqual(['EIO', 'ok', 'ok']);
    }));

  test(`on a ${occasion}, batches fit a session with few operations and a small reply cache`, () =>
    withLocks(
      async ({ server, sleep, mounts }) => {
        await begin(server);
        await sleep(3 * LEASE);
        expect(server.state()).toMatchObject(ALL);
        expect(mounts[0].client.stats().operations.LOCK).toMatchObject({ errors: 0 });
      },
      { server: { limits: { operations: 40, cachedReply: 900 } } },
    ));
}

test('locks that the server grants after it has revoked their delegation count as lost', () =>
  inWorld({}, async ({ mounts: [{ kernel }], server: { faults }, directory, sleep }) => {
    writeFileSync(join(directory, 'f'), '');
    const file = await kernel.open('f', constants.O_RDWR);
    await kernel.lock(file, 'write');
    // Only the delay of the network lies between these, so the recall arrives first.
    faults.recall();
    faults.revoke('delegations');
    await sleep(LEASE);
    await expect(async () => kernel.write(file, 0, Buffer.from('x'))).rejects.toMatchObject({ code: 'EIO' });
  }));

test('a revoked CLOSE that leads a REMOVE is not sent again', () =>
  inWorld(
    { settings: { delegations: false } },
    async ({ mounts: [{ kernel }], server: { faults }, sleep }) => {
      await kernel.writeFile('f', Buffer.from('x'));
      await sleep(1);
      expect(faults.revoke('opens')).toBe(1);
      const calls = faults.record();
      await kernel.remove('unlink', 'f');
      const removes = calls.filter((call) => call.includes('REMOVE'));
      expect(removes.map((call) => call.includes('CLOSE'))).toEqual([true, false]);
    },
  ));
