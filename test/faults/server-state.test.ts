// Real mounts on a reference server in this process, whose state a test can reach into.
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Status } from '../../src/protocol/status.ts';
import { startServer } from '../../src/server/server.ts';
import { mount, onCleanUp, temporaryDirectory, waitFor } from '../support/index.js';
import { exportAt } from '../support/server-process.js';
import { checksum, localFile, lockHolder, MiB, outcome, program } from './tools.ts';

async function setUp(options = '', leaseSeconds = 30) {
  const directory = temporaryDirectory('export');
  await writeFile(join(directory, 'file'), 'old');
  const server = await startServer({ directory, rootSquash: false, leaseSeconds });
  onCleanUp(() => server.close());
  const mounted = await mount(exportAt('127.0.0.1', await server.listen(), '/'), { options });
  return { server, faults: server.faults, directory, mounted };
}

const named = (calls: string[][], name: string) => calls.flat().filter((other) => other === name).length;

test.concurrent('a file comes out whole when a restart loses its unstable data', async () => {
  const { server, faults, directory, mounted } = await setUp();
  const source = await localFile(6 * MiB);
  faults.trackUnstable();
  const commit = faults.holdCall('COMMIT');
  const copy = mounted.start(['cp', source.path, 'copy']);
  await commit.triggered;
  await server.stop({ loseUnstable: true });
  expect(await checksum(join(directory, 'copy'))).not.toBe(source.checksum);
  await server.start();
  await copy.succeeded();
  expect(await checksum(join(directory, 'copy'))).toBe(source.checksum);
  await mounted.unmount();
});

test.concurrent.for(['4.1', '4.2'])('SEQUENCE_QUERY repairs a slot under load (%s)', async (version) => {
  const { faults, mounted } = await setUp(`vers=${version}`);
  const calls = faults.record();
  const load = mounted.start(
    `worker() { until [ -e stop ]; do mkdir $1/d; rmdir $1/d; done; }
     mkdir 1 2 3; worker 1 & a=$!; worker 2 & b=$!; worker 3; wait $a; wait $b`,
  );
  await load.waitUntil(() => named(calls, 'REMOVE') > 10, 'the load');
  faults.skewSlot(0, 1000);
  await load.waitUntil(() => named(calls, 'SEQUENCE_QUERY') > 0, 'the query');
  await mounted.run('touch stop');
  await load.succeeded();
  await mounted.unmount();
  expect([named(calls, 'SEQUENCE_QUERY'), named(calls, 'CREATE_SESSION')]).toEqual([1, 0]);
});

test.concurrent('a recall gets through a callback slot that is out of step', async () => {
  const { server, faults, mounted } = await setUp();
  await mounted.run('cat file');
  const calls = faults.record();
  faults.skewCallbackSlot(0, 7);
  expect(faults.recall('file')).toBe(1);
  await waitFor(() => server.state().delegations === 0);
  expect([named(calls, 'DELEGRETURN'), named(calls, 'CREATE_SESSION')]).toEqual([1, 0]);
  await mounted.unmount();
});

test.concurrent('a revoked delegation is noticed and freed, and its cache dropped', async () => {
  const { server, faults, directory, mounted } = await setUp('', 6);
  const reader = program();
  const descriptor = await reader.call('openSync', join(mounted.path, 'file'), 'r');
  await reader.call('readSync', descriptor, Buffer.alloc(3), 0, 3, 0);
  expect(faults.revoke('delegations', 'file')).toBe(1);
  await writeFile(join(directory, 'file'), 'new');
  await waitFor(() => server.state().revoked === 0);
  expect((await mounted.run('cat file')).stdout).toBe('new');
  expect(mounted.log()).toContain('revoked the delegation');
  await reader.kill();
  await mounted.unmount();
});

test.concurrent('a revoked lock fails its I/O, and is not taken again', async () => {
  const { server, faults, directory, mounted } = await setUp('nodeleg');
  const holder = await lockHolder(mounted, 'file');
  expect(faults.revoke('locks', 'file')).toBe(1);
  const write = async () => {
    await holder.call('writeSync', holder.descriptor, 'new', 0);
    await holder.call('fsyncSync', holder.descriptor);
  };
  expect(await outcome(write())).toBe('EIO');
  expect([await readFile(join(directory, 'file'), 'utf8'), server.state().locks]).toEqual(['old', 0]);
  await holder.kill();
  await mounted.run('echo again > file');
  await mounted.unmount();
});

test.concurrent('SIGKILL ends a writer whose data the server keeps answering with DELAY', async () => {
  const { faults, directory, mounted } = await setUp();
  const writer = program();
  await writer.call('writeSync', await writer.call('openSync', join(mounted.path, 'file'), 'r+'), 'new');
  const delay = faults.fail('WRITE', Status.DELAY, { times: Number.POSITIVE_INFINITY });
  await writer.kill();
  await delay.triggered;
  delay.release();
  await mounted.unmount();
  expect(await readFile(join(directory, 'file'), 'utf8')).toBe('new');
});

test.concurrent('the workflow tag survives a new session and a new client ID', async () => {
  const { server, faults, mounted } = await setUp('tag=42');
  faults.dropSessions();
  await mounted.run('printf 12345 > a');
  faults.expireLeases();
  await mounted.run('printf 123 > b');
  expect(server.tags()[42].bytesWritten).toBe(8);
  await mounted.unmount();
});

test.concurrent.for([
  ['CREATE', 'mkdir directory; test -d directory'],
  ['OPEN', 'set -o noclobber; echo text > new; test -s new'],
  ['LINK', 'ln file link; test -f link'],
  ['RENAME', 'mv file moved; test -f moved'],
  ['REMOVE', 'rm file; test ! -e file'],
])('%s whose reply dies with the session still succeeds', async ([operation, script]) => {
  const { faults, mounted } = await setUp();
  const reply = faults.holdReply(operation);
  const running = mounted.start(script);
  await reply.triggered;
  faults.dropSessions();
  faults.cutConnections();
  expect(await running.exited).toMatchObject({ status: 0, stderr: '' });
  await mounted.unmount();
});
