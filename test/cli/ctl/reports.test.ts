// `status`, `stats` and `loglevel` on a real mount.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { control, ctl } from '../../extensions/tools.ts';
import {
  bin,
  mount,
  run,
  startReferenceServer,
  temporaryDirectory,
  users,
  waitFor,
} from '../../support/index.js';

let server;
let mounted;
let logFile: string;
beforeAll(async () => {
  server = await startReferenceServer();
  logFile = join(temporaryDirectory('log'), 'log');
  const options = `nodeleg,noexec,exec,actimeo=7,vers=4,intr,addr=127.0.0.9,cachesize=16m,logfile=${logFile}`;
  mounted = await mount(server, { options });
});

test('status shows the options in effect, and the extensions only with --verbose', async () => {
  const { options } = control(mounted, 'status');
  expect(options).toEqual(
    expect.arrayContaining(['vers=4.2', 'hard', 'acdirmax=7', 'cachesize=16M', 'nodeleg', 'exec']),
  );
  for (const gone of ['noexec', 'intr', 'addr=127.0.0.9', 'vers=4', 'actimeo=7'])
    expect(options).not.toContain(gone);
  const text = await mounted.ctl('status');
  expect(text).toMatch(/^options +rw,vers=4\.2,/m);
  expect(text).toMatch(/^extensions +\d+ native/m);
  expect(text).not.toContain('WRITE_SAME');
});

test('probes are not errors', () => {
  control(mounted, 'status');
  const operations = Object.values<{ errors: number; probes: number }>(control(mounted, 'stats').operations);
  expect(operations.some(({ probes }) => probes > 0)).toBe(true);
  expect(operations.filter(({ errors }) => errors > 0)).toEqual([]);
});

test('status with no argument lists the mounts, dead ones too', async () => {
  const dead = await mount(server);
  dead.kill();
  await dead.exited;
  // In a mount namespace of its own, from which the mounts of other tests are taken away.
  const others = `findmnt -rn -t fuse.nfs41 -o TARGET | grep -vxF -e "$1" -e "$2" | xargs -r -n 1 umount -c -i -l`;
  const script = `${others}; exec "$0" status`;
  const { stdout } = await run([
    'unshare',
    '-m',
    'sh',
    '-c',
    script,
    bin('nfs41ctl'),
    mounted.path,
    dead.path,
  ]);
  expect(stdout).toMatch(
    new RegExp(`^${mounted.path} +${server.source} +ready +4\\.2 +sys +${mounted.pid}$`, 'm'),
  );
  expect(stdout).toMatch(new RegExp(`^${dead.path} +${server.source} +daemon ended `, 'm'));
});

test('cache drops are counted by their reason', async () => {
  writeFileSync(join(server.directory, 'file'), 'first');
  await mounted.run('cat file');
  writeFileSync(join(server.directory, 'file'), 'the second');
  await mounted.run('cat file; flock file true');
  const { drops } = control(mounted, 'stats').cache;
  expect(drops).toMatchObject({
    remote_change: { count: 1, bytes: 5 },
    lock: { count: 1, bytes: 10 },
    memory: { count: 0 },
  });
  expect(await mounted.ctl('stats')).toMatch(/^drops +1 for remote_change, 5 B\n +1 for lock, 10 B$/m);
  expect(await mounted.ctl('stats', '--prometheus')).toMatch(
    /^nfs41_cache_drops_total\{.*reason="lock"\} 1$/m,
  );
});

test('the log level changes on a running mount, for its owner only', async () => {
  const logged = () => readFileSync(logFile, 'utf8');
  const refused = await ctl(mounted, 'loglevel . debug', { user: users.alice, check: false });
  expect([refused.status, refused.stderr]).toEqual([
    1,
    expect.stringContaining('only root and the user who mounted'),
  ]);
  expect(() => control(mounted, 'loglevel:loud')).toThrow();
  expect(await mounted.ctl('loglevel', 'DEBUG')).toBe('debug\n');
  await mounted.run('mkdir loud');
  await waitFor(() => mounted.log().includes(' CREATE '));
  expect(logged()).toContain(' CREATE ');
  expect(control(mounted, 'status').options).toContain('loglevel=debug');
  control(mounted, 'loglevel:info');
  await mounted.run('rmdir loud');
  expect(logged()).not.toContain('REMOVE');
});
