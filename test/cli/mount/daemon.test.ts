import { mkdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import {
  bin,
  freePort,
  isMounted,
  mount,
  run,
  start,
  startProxy,
  startReferenceServer,
  temporaryDirectory,
  waitFor,
} from '../../support/index.js';
import { daemonsOf, expectFailure, launch, SILENT_SUCCESS, unmount } from './launching.ts';

let server: Awaited<ReturnType<typeof startReferenceServer>>;
beforeAll(async () => {
  server = await startReferenceServer();
  writeFileSync(`${server.directory}/hello`, 'hello');
});

const findmnt = async (path: string) =>
  JSON.parse((await run(['findmnt', '-J', '-M', path])).stdout).filesystems;
/** Writes, and keeps the file open, so that nothing but the daemon's end makes the data stable. */
const holdOpen = async (mounted, name: string) => {
  const writer = mounted.start([
    'perl',
    '-e',
    `$| = 1; open F, '>', '${name}'; print "open\n"; <STDIN>; syswrite F, 'precious'; print "written\n"; sleep 600`,
  ]);
  await writer.waitForOutput('open');
  return async () => {
    writer.stdin.write('\n');
    await writer.waitForOutput('written');
  };
};

test('the command returns with a usable mount, and its daemon ends the session on umount', async () => {
  const proxy = await startProxy(server);
  const path = `${temporaryDirectory()}/my files, été`;
  const source = `${proxy.source}a b,"ü\\/`;
  mkdirSync(path);
  mkdirSync(`${server.directory}/a b,"ü\\`);
  expect(await launch(source, `${path}/`, `port=${proxy.port},noexec`)).toMatchObject(SILENT_SUCCESS);
  await run('echo data >f', { cwd: path });
  expect(readFileSync(`${server.directory}/a b,"ü\\/f`, 'utf8')).toBe('data\n');
  expect(await findmnt(path)).toMatchObject([
    { source, fstype: 'fuse.nfs41', options: expect.stringMatching(/^rw,nosuid,nodev,noexec,.*allow_other/) },
  ]);
  const [pid] = daemonsOf(`${path}/`);
  expect(readlinkSync(`/proc/${pid}/cwd`)).toBe('/');

  const again = await launch(source, path, `port=${proxy.port}`);
  expect([again.status, again.stderr]).toEqual([32, expect.stringContaining('is already mounted')]);
  await run(['umount', path]);
  await waitFor(() => daemonsOf(`${path}/`).length === 0);
  expect([proxy.count('DESTROY_SESSION'), proxy.count('DESTROY_CLIENTID'), isMounted(path)]).toEqual([
    1,
    1,
    false,
  ]);
});

test('a missing export is named, and leaves no session', async () => {
  const proxy = await startProxy(server);
  const path = temporaryDirectory();
  expectFailure(await launch(`${proxy.source}nothing`, path, `port=${proxy.port}`), 32, /\/nothing/, path);
  expect(proxy.count('DESTROY_CLIENTID')).toBe(1);
});

test('two bg mounts that wait for one server return at once, and end in one mount', async () => {
  const [path, port, logs] = [temporaryDirectory(), await freePort(), temporaryDirectory()];
  const options = `port=${port},bg,logfile=${logs}/log`;
  for (const result of await Promise.all([1, 2].map(() => launch(server.source, path, options)))) {
    expect(result).toMatchObject({
      status: 0,
      stderr: expect.stringContaining('trying again in the background'),
    });
  }
  await startProxy(server, { port });
  await waitFor(() => isMounted(path) && daemonsOf(path).length === 1);
  expect(await findmnt(path)).toHaveLength(1);
  expect((await run(['cat', `${path}/hello`])).stdout).toBe('hello');
  await unmount(path);
  expect(readFileSync(`${logs}/log`, 'utf8')).toMatch(/Z error: .* is already mounted/);
});

test('a settings file and -v give a mount that logs each COMPOUND', async () => {
  const [path, settings] = [temporaryDirectory(), `${temporaryDirectory()}/x.conf`];
  writeFileSync(settings, `\ufeffWHAT="${server.source}"\r\nOPTIONS=ro,port=${server.port}\r\n`);
  const daemon = start([bin('nfs41-mount'), '--foreground', '-v', '--settings', settings, path]);
  await daemon.waitForOutput(`mounted ${server.source} on`);
  expect((await run('cat hello; ! touch new', { cwd: path })).stderr).toContain('Read-only file system');
  await daemon.waitForOutput(/^nfs41-mount: .*OPEN.*$/m);
  daemon.kill('SIGINT');
  expect([(await daemon.exited).status, isMounted(path)]).toEqual([0, false]);
});

test('SIGTERM with a file open flushes it, and leaves no mount', async () => {
  const mounted = await mount(server);
  await (await holdOpen(mounted, 'term'))();
  mounted.kill('SIGTERM');
  expect([(await mounted.exited).status, isMounted(mounted.path)]).toEqual([0, false]);
  expect(readFileSync(`${server.directory}/term`, 'utf8')).toBe('precious');
});

test('with the server silent, the end comes after linger and names the unflushed file', async () => {
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: 'linger=0' });
  const write = await holdOpen(mounted, 'lost');
  proxy.silence();
  await write();
  mounted.kill('SIGTERM');
  expect([(await mounted.exited).status, isMounted(mounted.path)]).toEqual([32, false]);
  expect(mounted.log()).toContain(`could not flush ${mounted.path}/lost;`);
});

test('a mount whose daemon was killed is replaced by the next', async () => {
  const dead = await mount(server);
  dead.kill('SIGKILL');
  await dead.exited;
  const result = await launch(server.source, dead.path, `port=${server.port}`);
  expect(result).toMatchObject({ status: 0, stderr: expect.stringContaining('removed a dead mount') });
  expect([(await run(['cat', `${dead.path}/hello`])).stdout, (await findmnt(dead.path)).length]).toEqual([
    'hello',
    1,
  ]);
  await unmount(dead.path);
});
