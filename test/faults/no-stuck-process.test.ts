import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { isMounted, mount, run, startProxy, startReferenceServer, waitFor } from '../support/index.js';
import { program, reads } from './tools.ts';

async function setUp(options = '') {
  const server = await startReferenceServer({ lease: 60 });
  await server.run('head -c 65536 /dev/zero > cold; echo text > small');
  const proxy = await startProxy(server);
  return { server, proxy, mounted: await mount(proxy, { options }) };
}

/** A program with the file open, and data in it that the server has not seen. */
async function dirty(mounted, name: string) {
  const writer = program();
  await writer.call('writeSync', await writer.call('openSync', join(mounted.path, name), 'w'), 'unflushed');
  return writer;
}

test.concurrent('Ctrl-C ends a read from a frozen server, and the log tells once of each change', async () => {
  const { server, proxy, mounted } = await setUp('timeo=5');
  server.freeze();
  proxy.reset();
  const reader = mounted.start(['cat', 'small']);
  await waitFor(() => proxy.count() > 0);
  reader.kill('SIGINT');
  expect((await reader.exited).signal).toBe('SIGINT');

  await waitFor(() => proxy.connections >= 3);
  server.thaw();
  expect((await mounted.run('cat small')).stdout).toBe('text\n');
  await waitFor(() => mounted.log().includes('is responding again'));
  expect(mounted.log().match(/is not responding|is responding again/g)).toEqual([
    'is not responding',
    'is responding again',
  ]);
  await mounted.unmount();
});

test.concurrent('SIGKILL ends a writer with dirty data and a direct reader while the server is frozen', async () => {
  const { server, proxy, mounted } = await setUp();
  const writer = await dirty(mounted, 'written');
  const read = proxy.hold((call) => reads(call) && !call.operations.includes('OPEN'));
  const reader = mounted.start(['dd', 'if=cold', 'of=/dev/null', 'iflag=direct', 'bs=4096']);
  await read.arrived;
  server.freeze();
  read.release();

  reader.kill();
  // The mount is hard, so nothing but the signal can end them.
  await Promise.all([writer.kill(), reader.exited]);
  server.thaw();
  await mounted.unmount();
  expect(await readFile(join(server.directory, 'written'), 'utf8')).toBe('unflushed');
});

test.concurrent('umount -f frees a process that waits on a frozen server', async () => {
  const { server, proxy, mounted } = await setUp('linger=1');
  server.freeze();
  proxy.reset();
  const waiter = mounted.start(['mkdir', join(mounted.path, 'never')], { cwd: '/' });
  await waitFor(() => proxy.count() > 0);
  // The first try breaks the connection, and finds the mount busy while the waiter is on its way out.
  await run(['umount', '-c', '-i', '-f', mounted.path], { check: false });
  expect((await waiter.exited).status).toBe(1);
  await mounted.exited;
  expect(isMounted(mounted.path)).toBe(false);
});

test.concurrent('SIGTERM with files open flushes them and leaves no mount', async () => {
  const { server, mounted } = await setUp();
  await dirty(mounted, 'open');
  mounted.kill('SIGTERM');
  expect((await mounted.exited).status).toBe(0);
  expect(isMounted(mounted.path)).toBe(false);
  expect(await readFile(join(server.directory, 'open'), 'utf8')).toBe('unflushed');
});

test.concurrent('the dead mount that SIGKILL leaves is replaced by mounting again', async () => {
  const { proxy, mounted } = await setUp();
  mounted.kill('SIGKILL');
  await mounted.exited;
  const again = await mount(proxy, { path: mounted.path });
  await waitFor(() => again.log().includes('mounted '));
  expect((await again.run('cat small')).stdout).toBe('text\n');
  await again.unmount();
  expect(isMounted(mounted.path)).toBe(false);
});

test.concurrent('unmounting with the server gone ends, and names the file that was not flushed', async () => {
  const { server, mounted } = await setUp('linger=1');
  const writer = await dirty(mounted, 'precious');
  await server.kill();
  await writer.kill();
  await run(['umount', '-c', '-i', mounted.path]);
  expect((await mounted.exited).status).not.toBe(0);
  expect(mounted.log()).toContain('precious');
  expect(isMounted(mounted.path)).toBe(false);
});
