// The places where fuse-native needs more than passing a call on.
import { expect, test } from 'vitest';
import { control } from '../../extensions/tools.ts';
import { isMounted, mount, startGanesha, waitFor } from '../../support/index.js';

async function mountNative() {
  const server = await startGanesha();
  return { server, mounted: await mount(server, { options: 'driver=fuse-native' }) };
}

test('a modification time that is set alone, as by tar, is kept', async () => {
  const { server, mounted } = await mountNative();
  await mounted.run('touch -d @1000 file; touch -m -d @2000 file');
  expect((await server.run('stat -c "%X %Y" file')).stdout).toBe('1000 2000\n');
});

test("libfuse's .fuse_hidden name for a removed file never reaches the server", async () => {
  const { server, mounted } = await mountNative();
  const script = `mkdir d; exec 3<> d/f; rm d/f; echo data >&3; stat -L -c %s /dev/fd/3; ls -A ${server.directory}/d`;
  expect((await mounted.run(script)).stdout).toMatch(/^5\n\.nfs\w+\n$/);
  await waitFor(async () => (await server.run('ls -A d')).stdout === '');
});

test('a path follows a directory that was renamed away and made again', async () => {
  const { server, mounted } = await mountNative();
  await mounted.run('mkdir -p a/b; echo old > a/b/f; mv a z; mkdir -p a/b; echo new > a/b/f');
  expect((await server.run('cat z/b/f a/b/f')).stdout).toBe('old\nnew\n');
});

test('a deep path is resolved from the cache', async () => {
  const { mounted } = await mountNative();
  await mounted.run(`mkdir -p ${'d/'.repeat(30)}; rm -r d`);
  expect(control(mounted, 'stats').operations.LOOKUP.count).toBeLessThan(200);
});

test('umount -f of a busy mount frees a reader of a frozen server, and leaves no mount or daemon', async () => {
  const { server, mounted } = await mountNative();
  const reader = mounted.start('echo inside; read; exec cat missing');
  await reader.waitForOutput('inside');
  server.freeze();
  reader.stdin.write('\n');
  await waitFor(() => control(mounted, 'status').state === 'not responding');
  await mounted.run(['umount', '-c', '-i', '-f', mounted.path], { cwd: '/', check: false });
  expect((await reader.exited).stderr).toMatch(/^cat: missing: /);
  await mounted.exited;
  expect(isMounted(mounted.path)).toBe(false);
  server.thaw();
});
