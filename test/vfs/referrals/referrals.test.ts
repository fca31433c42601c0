import { chmodSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { IDLE_PERIOD, MOST_SERVERS } from '../../../src/client/servers/other-servers.ts';
import { placesOf } from '../../../src/vfs/server/locations.ts';
import { referring } from '../../model/referrals.ts';
import { NEW_FILE, O_RDWR, on } from '../other-servers/setting.ts';

const IDLE = 3 * IDLE_PERIOD;

/** `away` refers to `far:/data`, where `f` holds "far". */
const referred = (scenario, setup = {}) =>
  on(
    {},
    async (world) => {
      const addFar = async (name, options) => {
        const { server, directory } = await world.addServer(name, options);
        const path = (inside) => join(directory, 'data', inside);
        mkdirSync(path('sub'), { recursive: true });
        writeFileSync(path('f'), name);
        return { server, path, refer: referring(server, directory) };
      };
      const far = await addFar('far', setup.far);
      const refer = referring(world.server, world.directory);
      refer('away', 'far:/data');
      const { a } = world;
      const nodeOf = (path) => a.at([path], (afresh, parent, name) => a.existing(parent, name, afresh));
      const stat = async (path) => a.fs.getattr(a.caller, await nodeOf(path));
      const cat = async (path, side = a) => String(await side.readFile(path));
      await scenario({ ...world, far, addFar, refer, nodeOf, stat, cat });
    },
    setup,
  );

const codeOf = (call) =>
  call.then(
    () => 'OK',
    (error) => error.code,
  );

describe('a referral', () => {
  test(
    'is listed without being followed, and keeps its inode number when it is',
    referred(async ({ a, stat, cat, far, logged }) => {
      expect(await a.list('')).toEqual(['away', 'f']);
      const before = await stat('away');
      expect([before.mode, far.server.state().clients]).toEqual([0o40555, 0]);
      expect(await cat('away/f')).toBe('far');
      expect(await stat('away')).toMatchObject({ ino: before.ino, mode: 0o40755 });
      expect(await a.list('away')).toEqual(['f', 'sub']);
      expect(logged('')).toEqual([expect.stringContaining('followed the referral away to far:2049:/data')]);
    }),
  );

  test(
    "shows its target's attributes to a stat that is no part of a listing, and the last ones if that falls silent",
    referred(async ({ a, stat, nodeOf, far, sleep }) => {
      expect((await stat('away')).mode).toBe(0o40755);
      await sleep(61_000);
      const frozen = far.server.faults.freeze();
      expect(await stat('away')).toMatchObject({ mode: 0o40755, validFor: 0 });
      expect(await codeOf(a.fs.listxattr(a.caller, await nodeOf('away')))).toBe('EBUSY');
      chmodSync(far.path(''), 0o750);
      frozen.release();
      await sleep(100);
      expect((await stat('away')).mode).toBe(0o40750);
    }),
  );

  test(
    'keeps two servers apart that have the same handles, file IDs and fsid',
    referred(async ({ addServer, directory, refer, stat, nodeOf, server, a, stored }) => {
      const twin = await addServer('twin', { directory });
      const sameHandles = (files) =>
        Object.assign(files, { secret: server.instance.files.secret }).handles.clear();
      sameHandles(twin.server.instance.files);
      mkdirSync(join(directory, 'd'));
      writeFileSync(join(directory, 'd/g'), 'old');
      refer('mirror', 'twin:/d');
      expect((await stat('mirror/g')).ino).not.toBe((await stat('d/g')).ino);
      expect(await nodeOf('mirror/g')).not.toBe(await nodeOf('d/g'));
      await a.writeFile('mirror/g', Buffer.from('new'));
      expect([stored('d/g'), twin.server.work.bytesWritten, server.work.bytesWritten]).toEqual(['new', 3, 0]);
    }),
  );

  test(
    'refuses a rename, a link or a copy across, and its own removal',
    referred(async ({ a, far }) => {
      expect(await codeOf(a.rename('f', 'away/g'))).toBe('EXDEV');
      expect(await codeOf(a.rename('away/f', 'g'))).toBe('EXDEV');
      expect(await codeOf(a.link('f', 'away/g'))).toBe('EXDEV');
      expect(await codeOf(a.rename('away', 'other'))).toBe('EBUSY');
      expect(await codeOf(a.remove('rmdir', 'away'))).toBe('EBUSY');
      writeFileSync(far.path('big'), Buffer.alloc(1 << 20));
      const [from, to] = [await a.open('away/big', O_RDWR), await a.open('f', O_RDWR)];
      expect(await codeOf(a.fs.copyFileRange(from.handle, 0n, to.handle, 0n, 1n << 20n))).toBe('ENOTSUP');
      await a.rename('away/f', 'away/sub/g');
      expect(existsSync(far.path('sub/g'))).toBe(true);
    }),
  );

  test(
    'tries each location, past a bad name, a dead server, a frozen one and a missing export',
    referred(async ({ refer, addFar, cat, status }) => {
      (await addFar('frozen')).server.faults.freeze();
      refer('many', 'no good:/', 'dead:/data', 'frozen:/data', 'far:/missing', 'far:/data');
      expect(await cat('many/f')).toBe('far');
      expect((await status()).otherServers.map(({ name, state }) => `${name} ${state}`).sort()).toEqual([
        'dead:2049 failed',
        'far:2049 ready',
        'frozen:2049 failed',
      ]);
    }),
  );

  test(
    'with a dead target fails with one log line, holds up nothing else, and is tried again',
    referred(async ({ refer, addFar, a, cat, stat, logged, sleep, clock }) => {
      const frozen = (await addFar('frozen')).server.faults.freeze();
      refer('stuck', 'frozen:/data', 'dead:/data');
      const waiting = codeOf(cat('stuck/f'));
      const since = clock.now();
      expect([await cat('away/f'), await a.list(''), (await stat('stuck')).mode]).toEqual([
        'far',
        ['away', 'f', 'stuck'],
        0o40555,
      ]);
      expect(clock.now() - since).toBeLessThan(1000);
      expect(await waiting).toBe('EHOSTUNREACH');
      expect(await codeOf(cat('stuck/f'))).toBe('EHOSTUNREACH');
      await sleep(6000);
      expect(await codeOf(cat('stuck/f'))).toBe('EHOSTUNREACH');
      expect(logged('cannot follow')).toEqual([
        expect.stringMatching(
          /stuck: tried frozen:2049:\/data \(no answer in 15 s\), dead:2049:\/data \(.*refused/,
        ),
      ]);
      frozen.release();
      await sleep(6000);
      expect(await cat('stuck/f')).toBe('frozen');
    }),
  );

  test(
    'is followed through others, and gives ELOOP in each kind of loop',
    referred(async ({ refer, far, addFar, cat, logged }) => {
      await addFar('third');
      far.refer('on', 'third:/');
      refer('chain', 'far:/on/data');
      far.refer('data/nested', 'third:/data');
      expect([await cat('chain/f'), await cat('away/nested/f')]).toEqual(['third', 'third']);
      refer('ping', 'far:/pong');
      far.refer('pong', 'server:/ping');
      refer('itself', ':/itself');
      refer('grows', ':/grows/more');
      refer('up', 'server:/');
      far.refer('data/sub/up', 'far:/data');
      const loops = ['ping', 'itself', 'grows', 'up', 'away/sub/up'];
      for (const name of loops) expect(await codeOf(cat(`${name}/f`))).toBe('ELOOP');
      expect(logged('loop')).toEqual(loops.map((name) => expect.stringContaining(`referral ${name}: `)));
    }),
  );

  test(
    'is followed by a mount, also in the middle of its path',
    referred(async ({ mount, mounts, far, refer, cat, server }) => {
      writeFileSync(far.path('sub/g'), 'deep');
      refer('two', 'dead:/', 'far:/data');
      mounts.push(await mount('C', 'server:/two'), await mount('D', 'server:/away/sub'));
      expect([await cat('f', mounts[2].kernel), await cat('g', mounts[3].kernel)]).toEqual(['far', 'deep']);
      refer('loop', ':/loop');
      await expect(mount('E', 'server:/loop')).rejects.toThrow(
        /^cannot follow the referral server:\/loop: .*loop/,
      );
      expect(server.state().clients).toBe(2);
    }),
  );

  test(
    'notices that its target was made anew, and that it is no referral any more',
    referred(async ({ far, refer, cat, a, path, sleep }) => {
      await cat('away/f');
      rmSync(far.path(''), { recursive: true });
      mkdirSync(far.path('new'), { recursive: true });
      expect(await a.list('away')).toEqual(['new']);
      refer('away', null);
      writeFileSync(path('away/f'), 'here');
      await sleep(61_000);
      expect(await cat('away/f')).toBe('here');
    }),
  );
});

describe("a referral's server", () => {
  test.each([{}, { delegations: false }, { quirks: ['volatile-handles'] }])(
    'recovers apart from the first, with its data and locks, under %j',
    (options) =>
      referred(
        async ({ a, far, server, stored }) => {
          const files = [await a.open('away/sub/new', NEW_FILE), await a.open('new', NEW_FILE)];
          for (const file of files) await a.lock(file, 'write');
          for (const [round, restarted] of [far.server, server].entries()) {
            for (const file of files) await a.write(file, round, Buffer.from('x'));
            await restarted.restart({ loseUnstable: true });
            for (const file of files) await a.fs.fsync(file.handle);
          }
          expect([readFileSync(far.path('sub/new'), 'utf8'), stored('new')]).toEqual(['xx', 'xx']);
          for (const each of [far.server, server]) each.faults.recall();
          for (const file of files) await a.read(file);
          await a.fs.shutDown();
          expect([far.server.state(), server.state()]).toMatchObject(
            Array(2).fill({ opens: 0, delegations: 0 }),
          );
        },
        { far: options },
      )(),
  );

  test(
    'is dropped when idle but not under an open file, and comes back for a process that stands there',
    referred(async ({ a, far, nodeOf, sleep, cat, stat }) => {
      const standing = await nodeOf('away/sub');
      const { ino } = await stat('away/f');
      const file = await a.open('away/f', O_RDWR);
      await sleep(IDLE);
      expect(far.server.state().clients).toBe(1);
      await a.close(file);
      await sleep(IDLE);
      expect(far.server.state().clients).toBe(0);
      await far.server.stop();
      const making = a.fs.mkdir(a.caller, standing, 'made', 0o755, 0);
      await sleep(IDLE);
      expect([a.fs.responding, (await stat('away')).mode, await cat('f')]).toEqual([false, 0o40555, 'old']);
      await far.server.start();
      await making;
      expect([await cat('away/f'), (await stat('away/f')).ino, a.fs.responding]).toEqual(['far', ino, true]);
    }),
  );

  test(
    'that was dropped and has died gives way to the next location, and times out on a soft mount',
    referred(
      async ({ a, refer, addFar, nodeOf, hosts, sleep, cat }) => {
        await addFar('spare');
        refer('away', 'far:/data', 'spare:/data');
        const standing = await nodeOf('away/sub');
        await sleep(IDLE);
        hosts.delete('far');
        expect(await cat('away/f')).toBe('spare');
        expect(await codeOf(a.fs.opendir(a.caller, standing))).toBe('ETIMEDOUT');
      },
      { client: { recovery: 'softerr' } },
    ),
  );

  test(
    'is one of a bounded number, of which the one longest unused makes room',
    referred(async ({ a, far, hosts, refer, cat, logged, sleep }) => {
      const names = Array.from({ length: MOST_SERVERS + 2 }, (_, index) => `host${index}`);
      for (const name of names) {
        hosts.set(name, far.server);
        refer(name, `${name}:/data`);
        expect(await cat(`${name}/f`)).toBe('far');
      }
      expect(far.server.state().clients).toBe(MOST_SERVERS);
      const files = [];
      for (const name of names.slice(0, MOST_SERVERS)) files.push(await a.open(`${name}/f`, 0));
      expect(await codeOf(cat('away/f'))).toBe('EHOSTUNREACH');
      expect(logged(`already uses ${MOST_SERVERS} other servers`)).toHaveLength(1);
      await a.close(files[0]);
      await sleep(6000);
      expect(await cat('away/f')).toBe('far');
    }),
  );

  test(
    'stripes files over its own data servers, also after it was dropped',
    referred(
      async ({ a, b, far, sleep }) => {
        for (const round of [1, 2]) {
          const data = Buffer.alloc(64 * 1024, round);
          await a.writeFile('away/big', data);
          expect(readFileSync(far.path('big')).equals(data)).toBe(true);
          expect((await b.readFile('away/big')).equals(data)).toBe(true);
          for (const { work } of far.server.dataServers)
            expect(Math.min(work.bytesRead, work.bytesWritten)).toBeGreaterThan(round * 20_000);
          await sleep(IDLE);
          expect(
            [far.server, ...far.server.dataServers].map(({ instance }) => instance.clients.byId.size),
          ).toEqual([0, 0, 0]);
        }
      },
      { far: { striping: { dataServers: 2, stripeUnit: 8192 } } },
    ),
  );

  test(
    'shows in status with its bytes, and keeps nothing after the unmount',
    referred(async ({ a, far, status, unmount }) => {
      await a.writeFile('away/g', Buffer.alloc(5000));
      const { servers, fileSystems } = await status();
      expect(servers[1]).toMatchObject({ name: 'far:2049', role: 'referral', writtenBytes: 5000 });
      expect(fileSystems.map(({ path }) => path)).toEqual(['.', 'away']);
      await unmount();
      expect(far.server.state().clients).toBe(0);
    }),
  );
});

test.each([
  ['nas', 2049, ['nas 2049']],
  ['nas', 700, ['nas 2049', 'nas 700']],
  ['192.0.2.1', 2049, ['192.0.2.1 2049']],
  ['192.0.2.1.8.2', 700, ['192.0.2.1 2050']],
  ['2001:db8::1.8.2', 2049, ['2001:db8::1 2050']],
  ['::ffff:192.0.2.1', 2049, ['::ffff:192.0.2.1 2049']],
  ['[2001:db8::1]', 2049, ['2001:db8::1 2049']],
  ['', 700, ['asked 1']],
  ...[
    '192.0.2.1.8.256',
    '192.0.2.1.256.0',
    '192.0.2.1.0.0',
    '192.0.2',
    'a\nb',
    'a/b',
    'nas:80',
    'x'.repeat(254),
  ].map((bad) => [bad, 2049, []]),
])('the server %j, on a mount with port %i, is tried at %j', (server, port, expected) => {
  const places = placesOf(server, { host: 'asked', port: 1 }, { transports: ['tcp'], port });
  expect(places.map((place) => `${place.host} ${place.port}`)).toEqual(expected);
});
