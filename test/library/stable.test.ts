// Each call that promises stable data keeps that promise, or fails.
import { constants } from 'node:fs';
import { finished } from 'node:stream/promises';
import { expect, test } from 'vitest';
import { Status } from '../../src/protocol/status.ts';
import { codeOf, startRig } from './rig.ts';

test.each(['writeFile', 'appendFile'] as const)("a handle's %s is stable on return", async (call) => {
  const rig = await startRig();
  const file = await (await rig.connect()).open('file', 'w');
  rig.faults.trackUnstable();
  await file[call]('data');
  rig.faults.settleUnstable(true);
  expect(rig.content('file')).toBe('data');
});

test('no stream finishes and no unlock resolves over a close that lost their data', async () => {
  const rig = await startRig();
  const file = await (await rig.connect()).open('file', 'w');
  const [lock, stream] = [await file.lock(), file.createWriteStream()];
  rig.faults.fail('WRITE', Status.NOSPC, { times: Infinity });
  await new Promise((resolve) => stream.write('data', resolve));
  const calls = [file.close(), lock.unlock(), finished(stream.end())];
  expect(await Promise.all(calls.map(codeOf))).toEqual(['ENOSPC', 'ENOSPC', 'ENOSPC']);
});

test('sync uses up a refusal on a handle with O_SYNC too', async () => {
  const rig = await startRig();
  const nfs = await rig.connect();
  const other = await nfs.open('file', 'w');
  const file = await nfs.open('file', constants.O_WRONLY | constants.O_SYNC);
  await file.write('first');
  rig.faults.fail('WRITE', Status.NOSPC, { times: 1 });
  await other.write('lost');
  expect(await codeOf(other.sync())).toBe('ENOSPC');
  expect([await codeOf(file.sync()), await codeOf(file.close())]).toEqual(['ENOSPC', 'ok']);
});

test("closing a user's view waits for that user's calls", async () => {
  const rig = await startRig();
  const view = (await rig.connect()).as({ uid: process.getuid?.() ?? 0 });
  const writing = view.writeFile('file', 'data');
  await view.close();
  expect(rig.content('file')).toBe('data');
  await writing;
});

test('a close lets a running writeFile end, and fails a stream that has not finished', async () => {
  const rig = await startRig();
  const nfs = await rig.connect();
  const data = 'x'.repeat(3 << 20);
  const calls = [nfs.writeFile('whole', data), finished(nfs.createWriteStream('late').end('x')), nfs.close()];
  expect(await Promise.all(calls.map(codeOf))).toEqual(['ok', 'ENOTCONN', 'ok']);
  expect(rig.content('whole') === data).toBe(true);
});
