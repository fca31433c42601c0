// What is left when a caller is killed in the middle of a call, and what reaches the server of locks and mappings.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { control } from '../extensions/tools.ts';
import { isMounted, mount, startProxy, startReferenceServer, waitFor } from '../support/index.js';

let server;
let proxy;
let mounted;
beforeAll(async () => {
  server = await startReferenceServer();
  for (const name of ['opened', 'locked', 'local', 'cut'])
    writeFileSync(join(server.directory, name), 'content');
  proxy = await startProxy(server);
  mounted = await mount(proxy, { options: 'nodeleg,actimeo=600' });
});

/** Kills `script` while the reply to `operation` is held back, and then lets the reply through. */
async function killDuring(operation: string, script: string) {
  const held = proxy.hold(operation, 'reply');
  const caller = mounted.start(script);
  await held.arrived;
  caller.kill('SIGKILL');
  expect((await caller.exited).signal).toBe('SIGKILL');
  held.release();
}

test.each([
  ['opened', 'exec cat opened'],
  ['created', 'exec touch created'],
])('a file that was %s for a killed caller is closed again', async (_, script) => {
  proxy.reset();
  await killDuring('OPEN', script);
  await waitFor(() => proxy.count('CLOSE') === 1);
  expect(control(mounted, 'stats').openFiles).toBe(0);
});

test('a lock that was granted to a killed caller is given back, though the file stays open', async () => {
  const held = proxy.hold('LOCK', 'reply');
  const parent = mounted.start('exec 3<> locked; flock 3 & echo $!; wait; echo reaped; read');
  await held.arrived;
  process.kill(Number((await parent.waitForOutput(/\d+/))[0]), 'SIGKILL');
  await parent.waitForOutput('reaped');
  held.release();
  await waitFor(() => proxy.count('LOCKU') === 1);
  await mounted.run('flock -w 60 locked true');
  parent.kill();
});

test('a truncate for a killed caller shows once it has happened', async () => {
  await mounted.run('cat cut');
  await killDuring('SETATTR', 'exec truncate -s 3 cut');
  await waitFor(async () => (await mounted.run('stat -c %s cut; cat cut')).stdout === '3\ncon');
});

test.each([
  ['flock', 0],
  ['posix', 1],
])('with local_lock=%s, a flock takes %i locks on the server', async (kind, locks) => {
  const local = await mount(server, { options: `nodeleg,local_lock=${kind}` });
  const { stdout } = await local.run('exec 3<> local; flock 3; flock -n local true || echo refused');
  expect(stdout).toBe('refused\n');
  expect(control(local, 'stats').operations.LOCK?.count ?? 0).toBe(locks);
  await local.unmount();
});

test('SIGTERM collects the mapped pages that a running program has dirtied', async () => {
  const own = await mount(server);
  const program = `import koffi from ${JSON.stringify(import.meta.resolve('koffi'))};
    import { openSync, writeSync } from 'node:fs';
    const file = openSync('mapped', 'w+');
    writeSync(file, 'clean');
    const mmap = koffi.load(null).func('void *mmap(void *, size_t, int, int, int, long)');
    Buffer.from(koffi.view(mmap(null, 5, 3, 1, file, 0), 5)).write('dirty');
    console.log('mapped');
    process.stdin.resume();`;
  const user = own.start([process.execPath, '--input-type=module', '-e', program]);
  await user.waitForOutput('mapped');
  own.kill('SIGTERM');
  expect((await own.exited).status).toBe(0);
  user.kill();
  expect([readFileSync(join(server.directory, 'mapped'), 'utf8'), isMounted(own.path)]).toEqual([
    'dirty',
    false,
  ]);
});
