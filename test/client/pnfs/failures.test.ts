import { randomBytes } from 'node:crypto';
import { statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { ALWAYS, O_DIRECT, O_RDONLY, O_RDWR, onCluster, SIZE, TIMEOUT, UNIT } from './cluster.ts';

const answering = (change) => async (_, run) => ({ ...(await run()), ...change });

describe.each([
  ['is killed', ({ kill, dataServers }) => kill(dataServers[1])],
  [
    'hangs up on everyone',
    ({ dataServers }) => dataServers[1].stop({ loseUnstable: true }).then(() => () => dataServers[1].start()),
  ],
  ['is frozen', ({ dataServers }) => dataServers[1].faults.freeze()],
  ...['IO', 'NOSPC', 'STALE', 'ACCESS', 'BAD_STATEID', 'PNFS_NO_LAYOUT', 'SERVERFAULT', 'DELAY'].map(
    (name) => [
      `answers ${name}`,
      ({ dataServers }) => dataServers[1].faults.fail('PUTFH', Status[name], ALWAYS),
    ],
  ),
])('a data server that %s', (_, fail) => {
  test('loses no write, costs one log line, and is used again later', () =>
    onCluster({}, async (world) => {
      const { a, create, fsync, data, sleep, moved, warnings, onDisk, expectDurable } = world;
      const file = await create();
      await a.write(file, 0, data.subarray(0, SIZE / 2));
      await sleep(500);
      const fault = await fail(world);
      await a.write(file, SIZE / 2, data.subarray(SIZE / 2));
      await fsync(file);
      expect(onDisk().equals(data)).toBe(true);
      expect(warnings()).toHaveLength(1);

      await (fault.release ? fault.release() : fault());
      await sleep(70_000);
      const newer = randomBytes(SIZE);
      // A failed server is not waited for, so the first write only sets off the connection.
      await a.write(file, 0, data);
      await fsync(file);
      await sleep(1000);
      const before = moved('bytesWritten')[0];
      await a.write(file, 0, newer);
      await a.close(file);
      expect([moved('bytesWritten')[0], warnings().length]).toEqual([before, 1]);
      await expectDurable(newer);
    }));

  test('fails no read', () =>
    onCluster({}, async (world) => {
      const { a, put, data, warnings, dataServers } = world;
      put(data);
      const file = await a.open('f', O_RDONLY | O_DIRECT);
      await a.read(file);
      await fail(world);
      expect((await a.read(file)).equals(data)).toBe(true);
      expect(warnings()).toHaveLength(1);
      dataServers[1].faults.clear();
    }));
});

test('a write that is answered with a count of 0 goes to the metadata server', () =>
  onCluster({}, async ({ a, data, dataServers, warnings, expectDurable }) => {
    dataServers[0].faults.intercept(
      'WRITE',
      () => ({ count: 0, committed: 0, verifier: '\0'.repeat(8) }),
      ALWAYS,
    );
    await a.writeFile('f', data);
    expect(warnings()).toHaveLength(1);
    await expectDurable(data);
  }));

test.each([
  ['a new verifier', false],
  ['a verifier that is always zero', true],
])('a data server that restarts with %s gets its lost data again', (_, zero) =>
  onCluster({}, async ({ a, create, data, dataServers, sleep, expectDurable }) => {
    const verifier = '\0'.repeat(8);
    if (zero) dataServers[2].faults.intercept('WRITE', answering({ verifier }), ALWAYS);
    if (zero) dataServers[2].faults.intercept('COMMIT', (_args, run) => run().then(() => verifier), ALWAYS);
    const file = await create();
    await a.write(file, 0, data);
    await sleep(500);
    await dataServers[2].restart({ loseUnstable: true });
    await a.close(file);
    await expectDurable(data);
  }),
);

test.each([false, true])(
  'what had no LAYOUTCOMMIT outlives a restart of the metadata server (commits through it: %s)',
  (commitThroughMds) =>
    onCluster(
      { striping: { commitThroughMds } },
      async ({ a, create, fsync, data, server, sleep, moved, warnings, expectDurable }) => {
        const file = await create();
        await a.write(file, 0, data);
        await sleep(500);
        await server.restart({ loseUnstable: true });
        await fsync(file);
        await sleep(30_000);
        const before = moved('bytesWritten')[0];
        await a.write(file, 0, data.subarray(0, 4 * UNIT));
        await a.close(file);
        expect([moved('bytesWritten')[0], warnings()]).toEqual([before, []]);
        await expectDurable(data);
      },
    ),
);

test.each([0, O_DIRECT])(
  'after a refused LAYOUTCOMMIT, the metadata server gets the data (flags %i)',
  (flags) =>
    onCluster({}, async ({ a, create, data, server, moved, warnings, expectDurable }) => {
      server.faults.fail('LAYOUTCOMMIT', Status.IO, ALWAYS);
      const file = await create(flags);
      await a.write(file, 0, data);
      await a.close(file);
      expect([moved('bytesWritten')[0], warnings().length]).toEqual([SIZE, 1]);
      await expectDurable(data);
    }),
);

test("a program gets the metadata server's error, if that refuses the data too", () =>
  onCluster({}, async ({ a, data, server, dataServers }) => {
    dataServers[0].faults.fail('WRITE', Status.IO, ALWAYS);
    server.faults.fail('WRITE', Status.NOSPC, ALWAYS);
    await expect(a.writeFile('f', data)).rejects.toMatchObject({ code: 'ENOSPC' });
  }));

test("a data server's second address takes over from its first", () =>
  onCluster({}, async ({ a, data, dataServers, hosts, moved, client }) => {
    const [first, second] = dataServers[0].endpoints.map(({ address }) => address);
    hosts.delete(first);
    await a.writeFile('f', data);
    expect(moved('bytesWritten')[0]).toBe(0);
    const states = Object.fromEntries(client.status().otherServers.map(({ name, state }) => [name, state]));
    expect(states).toMatchObject({ [`${first}:2049`]: 'failed', [`${second}:2049`]: 'ready' });
  }));

test.each([
  ['newer data', ({ a }, file, newer) => a.write(file, 0, newer), (newer) => newer],
  ['a truncate', ({ a }, file) => a.setattr(file, { size: 0n }), () => Buffer.alloc(0)],
])('%s waits until the WRITE that a silent data server has can no longer run', (_, change, result) =>
  onCluster({}, async (world) => {
    const { a, create, data, dataServers, server, sleep, clock, client, expectDurable } = world;
    const file = await create(O_DIRECT);
    await a.write(file, 0, data);
    const frozen = dataServers[0].faults.freeze();
    const began = clock.now();
    await a.write(file, 0, data);
    expect(clock.now() - began).toBeLessThan(2 * TIMEOUT);
    expect(server.layouts()).toBe(0);

    const newer = randomBytes(SIZE);
    let done = false;
    const changing = change(world, file, newer).then(() => {
      done = true;
    });
    await sleep(2 * TIMEOUT);
    expect([done, client.responding]).toEqual([false, false]);
    frozen.release();
    await changing;
    await expectDurable(result(newer));
  }),
);

test('a data server that stays silent holds newer data up for one lease only', () =>
  onCluster({}, async ({ a, create, data, dataServers, clock, client, expectDurable }) => {
    const file = await create(O_DIRECT);
    await a.write(file, 0, data);
    dataServers[0].faults.freeze();
    await a.write(file, 0, data);
    const [began, newer] = [clock.now(), randomBytes(SIZE)];
    await a.write(file, 0, newer);
    // Its second address is tried too.
    expect(clock.now() - began).toBeLessThan(client.leaseSeconds * 1000 + 3 * TIMEOUT);
    await expectDurable(newer);
  }));

test('after the lease has run out, the data servers get the new client owner', () =>
  onCluster({}, async ({ a, data, server, sleep, moved, client, warnings, expectDurable }) => {
    await a.writeFile('f', data);
    const { verifier } = client.owner;
    server.faults.fail('SEQUENCE', Status.EXPIRED, { times: 2 });
    await sleep(30_000);
    expect(client.owner.verifier).not.toBe(verifier);
    await a.writeFile('f', data);
    await sleep(1000);
    const [before, sessions] = [moved('bytesWritten')[0], client.stats().operations.DESTROY_SESSION.count];
    await a.writeFile('f', data);
    expect([moved('bytesWritten')[0], warnings()]).toEqual([before, []]);
    expect(sessions).toBeGreaterThan(3);
    await expectDurable(data);
  }));

test('an unlock waits until the WRITE that a silent data server has can no longer run', () =>
  onCluster({}, async ({ a, create, data, dataServers, sleep }) => {
    const file = await create(O_DIRECT);
    const setLock = (type) => a.fs.setlk(file.handle, 1n, { type, start: 0n, end: 1n << 40n });
    await setLock('write');
    await a.write(file, 0, data);
    const frozen = dataServers[0].faults.freeze();
    await a.write(file, 0, data);
    let done = false;
    const unlocking = setLock('unlock').then(() => {
      done = true;
    });
    await sleep(2 * TIMEOUT);
    expect(done).toBe(false);
    frozen.release();
    await unlocking;
  }));

describe('where an extending LAYOUTCOMMIT truncates, as on NFS-Ganesha', () => {
  /** It looks at the size that it knows, and a moment later cuts the file at the last byte that was named. */
  function truncating({ server, directory, sleep }, learns = true) {
    const path = join(directory, 'f');
    let known = 0;
    const commit = async (args, run) => {
      const end = Number(args.lastWriteOffset ?? -1) + 1;
      const grows = end > known;
      if (grows) await sleep(300).then(() => truncateSync(path, end));
      if (learns || grows) known = statSync(path).size;
      return run();
    };
    server.faults.intercept('LAYOUTCOMMIT', commit, ALWAYS);
    return (size) => {
      known = size;
    };
  }

  test('what another client has written further on is not cut off', () =>
    onCluster({}, async (world) => {
      const { a, b, create, data, sleep, expectDurable } = world;
      truncating(world);
      const [first, second] = [await create(), await b.open('f', O_RDWR)];
      await a.write(first, 0, data.subarray(0, SIZE / 2));
      await b.write(second, SIZE / 2, data.subarray(SIZE / 2));
      await sleep(500);
      await a.close(first);
      await b.close(second);
      await expectDurable(data);
    }));

  test('the writes that fall back to the metadata server are not cut off', () =>
    onCluster({}, async (world) => {
      const { a, create, data, dataServers, sleep, server, onDisk, expectDurable } = world;
      const setKnown = truncating(world, false);
      const file = await create();
      await a.write(file, 0, data.subarray(0, SIZE / 2));
      await sleep(500);
      for (const { faults } of dataServers) faults.fail('WRITE', Status.IO, ALWAYS);
      const write = (_args, run) =>
        sleep(100)
          .then(run)
          .finally(() => setKnown(onDisk().length));
      server.faults.intercept('WRITE', write, ALWAYS);
      await a.write(file, SIZE / 2, data.subarray(SIZE / 2));
      await sleep(2000);
      await a.close(file);
      await expectDurable(data);
    }));

  test("the writes that follow another client's truncate are not cut off", () =>
    onCluster({}, async (world) => {
      const { a, b, create, fsync, data, sleep, expectDurable } = world;
      const setKnown = truncating(world);
      const file = await create();
      await a.write(file, 0, randomBytes(SIZE));
      await fsync(file);
      await b.setattr(await b.open('f', O_RDWR), { size: 0n });
      setKnown(0);
      await a.write(file, 0, data.subarray(0, SIZE / 2));
      const syncing = fsync(file);
      await sleep(100);
      await a.write(file, SIZE / 2, data.subarray(SIZE / 2));
      await syncing;
      await a.close(file);
      await expectDurable(data);
    }));
});
