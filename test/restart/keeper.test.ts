import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import { launch, processesOf, unmount } from '../cli/mount/launching.ts';
import {
  bin,
  isMounted,
  mount,
  run,
  startProxy,
  startReferenceServer,
  temporaryDirectory,
  users,
  waitFor,
} from '../support/index.js';
import { holderOn, statusOf } from './rig.ts';
import { killDaemon, takeovers } from './storm.js';

const preload = fileURLToPath(new URL('faulty.cjs', import.meta.url));

let server: Awaited<ReturnType<typeof startReferenceServer>>;
beforeAll(async () => {
  server = await startReferenceServer();
});

/** With a file that is open, and data in it that the server lacks. */
async function faultyMount(name: string, options = '') {
  const fault = `${temporaryDirectory()}/fault`;
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, {
    options,
    env: { FAULT: fault, NODE_OPTIONS: `--require "${preload}"` },
  });
  const call = holderOn(mounted);
  await call(`kept.file = fs.openSync('${name}', 'w')`);
  proxy.refuse();
  await call(`fs.writeSync(kept.file, 'precious')`);
  return { mounted, proxy, call, fault };
}

test('if the new daemon cannot start the old one carries on, and an uncaught error brings a successor', async () => {
  const { mounted, proxy, call, fault } = await faultyMount('carried');
  const { pid } = mounted;
  writeFileSync(fault, 'start');
  const result = await run([bin('nfs41ctl'), 'restart', mounted.path], { check: false });
  expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining('the mount carries on') });
  expect(await statusOf(mounted)).toMatchObject({ daemonPid: pid, restarts: 0 });
  rmSync(fault);
  process.kill(pid, 'SIGUSR2');
  await waitFor(() => takeovers(mounted) === 1);
  expect(mounted.log()).toMatch(/the daemon died \(internal error at .*: a bug/);
  proxy.resume();
  expect(await call('fs.closeSync(kept.file)')).toBeUndefined();
  expect(readFileSync(`${server.directory}/carried`, 'utf8')).toBe('precious');
});

test.concurrent.for(['start', 'serving'])(
  'daemons that keep dying (%s) end the mount, and the lost file is named',
  async (kind) => {
    const { mounted, call, fault } = await faultyMount(kind, 'linger=0');
    const stuck = call('fs.fsyncSync(kept.file)');
    writeFileSync(fault, kind);
    process.kill(mounted.pid, 'SIGUSR2');
    expect([(await mounted.exited).status, isMounted(mounted.path)]).toEqual([32, false]);
    expect(await stuck).toMatch(/^(EIO|ENOTCONN|ECONNABORTED)$/);
    expect(mounted.log()).toContain(`could not flush ${mounted.path}/${kind};`);
    if (kind === 'serving') expect(mounted.log()).toContain('a call on serving gets EIO');
  },
);

test('a daemon that is killed as it flushes after SIGTERM has a successor that finishes', async () => {
  const { mounted, proxy } = await faultyMount('ending', 'linger=600');
  process.kill(mounted.keeperPid, 'SIGTERM');
  await waitFor(() => !isMounted(mounted.path));
  await killDaemon(mounted);
  proxy.resume();
  expect((await mounted.exited).status).toBe(0);
  expect(readFileSync(`${server.directory}/ending`, 'utf8')).toBe('precious');
});

test('a launched mount outlives its daemon, and its daemon outlives the keeper', async () => {
  const [path, logs] = [temporaryDirectory(), temporaryDirectory()];
  await launch(server.source, path, `port=${server.port},logfile=log`, { cwd: logs });
  const status = async () => JSON.parse((await run([bin('nfs41ctl'), 'status', '--json', path])).stdout);
  const first = await status();
  process.kill(first.daemonPid, 'SIGKILL');
  await run('echo one >launched', { cwd: path });
  expect(await status()).toMatchObject({ restarts: 1, keeperPid: first.keeperPid });
  const denied = await run([bin('nfs41ctl'), 'restart', path], { user: users.alice, check: false });
  expect(denied.stderr).toContain('only root and the user who mounted');
  process.kill(first.keeperPid, 'SIGKILL');
  await waitFor(() => /took over[\s\S]*the keeper has ended/.test(readFileSync(`${logs}/log`, 'utf8')));
  expect((await run('cat launched', { cwd: path })).stdout).toBe('one\n');
  await unmount(path);
  expect(processesOf(path)).toEqual([]);
});

test('a daemon that stands still for a restart serves on if the keeper is killed', async () => {
  const [path, fault] = [temporaryDirectory(), `${temporaryDirectory()}/fault`];
  const env = { FAULT: fault, NODE_OPTIONS: `--require "${preload}"` };
  await launch(server.source, path, `port=${server.port}`, { env });
  writeFileSync(fault, 'keeper');
  const result = await run([bin('nfs41ctl'), 'restart', path], { check: false });
  expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining('keeper has ended') });
  await run('echo served >thawed', { cwd: path });
  await unmount(path);
});

describe('a remount', () => {
  let mounted;
  beforeAll(async () => {
    mounted = await mount(server, { options: 'noexec' });
  });
  // As mount(8) calls its helper.
  const remount = (options: string) =>
    run(
      [
        bin('mount.nfs41'),
        server.source,
        mounted.path,
        '-o',
        `remount,nosuid,nodev,relatime,user_id=0,allow_other,${options}`,
      ],
      { check: false },
    );
  const flags = async () => (await run(['findmnt', '-n', '-o', 'OPTIONS', '-M', mounted.path])).stdout;

  test('refuses by name what cannot change, and ro while a file is open for writing', async () => {
    const call = holderOn(mounted);
    await call(`fs.openSync('busy', 'w')`);
    expect(await remount('actimeo=5,nconnect=2,sec=krb5')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('nconnect=2, sec=krb5 cannot change'),
    });
    expect(await remount('ro,actimeo=5')).toMatchObject({
      status: 32,
      stderr: expect.stringContaining('open for writing'),
    });
    expect(await statusOf(mounted)).toMatchObject({ restarts: 0, readOnly: false });
    await call.end();
  });

  test('changes ro, caches, timeouts, advice and logging, which then outlast a kill', async () => {
    const log = `${temporaryDirectory()}/${'l'.repeat(200)}`;
    const options = [
      'ro',
      'cachesize=16M',
      'acregmax=7',
      'soft',
      'timeo=50',
      'advice=random',
      `logfile=${log}`,
    ];
    expect(await remount(`vers=4.2,${options}`)).toMatchObject({ status: 0, stderr: '' });
    await killDaemon(mounted);
    expect((await statusOf(mounted)).options).toEqual(expect.arrayContaining(options));
    expect(await flags()).toMatch(/^ro,nosuid,nodev,noexec/);
    expect(readFileSync(log, 'utf8')).toContain('took over');
    expect(await remount('rw,loglevel=error')).toMatchObject({ status: 0 });
    await mounted.run('touch writable');
    expect(await statusOf(mounted)).toMatchObject({ logLevel: 'error', readOnly: false });
  });
});
