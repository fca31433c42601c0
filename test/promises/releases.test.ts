import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startServer } from '../../src/server/server.ts';
import { program } from '../faults/tools.ts';
import { mount, onCleanUp, startReferenceServer, temporaryDirectory } from '../support/index.js';
import { exportAt } from '../support/server-process.js';
import { closeOutlivesTimedOutRemove, lateUnlockCounts, lockGoesAfterTimedOutClose } from './releases.ts';

test.for([
  ['CLOSE', 'nodeleg'],
  ['DELEGRETURN', 'rw'],
])('a %s that led a REMOVE which timed out is sent later', async ([release, options]) => {
  await closeOutlivesTimedOutRemove(await startReferenceServer(), options, release);
});

test('a lock goes once the server is back, although the close that ended it timed out', async () => {
  await lockGoesAfterTimedOutClose(await startReferenceServer());
});

test('an unlock that ran although it timed out frees the range on its own mount too', async () => {
  await lateUnlockCounts(await startReferenceServer());
});

test('a REMOVE is sent once more, and no oftener, after the CLOSE that led it was refused as revoked', async () => {
  const directory = temporaryDirectory('export');
  await writeFile(join(directory, 'file'), 'text');
  const server = await startServer({ directory, rootSquash: false });
  onCleanUp(() => server.close());
  const mounted = await mount(exportAt('127.0.0.1', await server.listen(), '/'), { options: 'nodeleg' });
  const user = program();
  const path = join(mounted.path, 'file');
  const descriptor = await user.call('openSync', path, 'r');
  expect(server.faults.revoke('opens')).toBe(1);
  const calls = server.faults.record();
  await Promise.all([user.call('closeSync', descriptor), user.call('unlinkSync', path)]);
  expect(calls.filter((call) => call.includes('CLOSE'))).toHaveLength(1);
  expect(calls.filter((call) => call.includes('REMOVE')).length).toBeLessThanOrEqual(2);
  await mounted.unmount();
});
