import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { program, tryLock } from '../../faults/tools.ts';
import {
  answered,
  closeOutlivesTimedOutRemove,
  lateUnlockCounts,
  lockGoesAfterTimedOutClose,
} from '../../promises/releases.ts';
import { startGanesha, startProxy, waitFor } from '../../support/index.js';
import { daemon, startSite } from '../../support/security.js';

test('a CLOSE that led a REMOVE which timed out is sent later', async () => {
  await closeOutlivesTimedOutRemove(await startGanesha(), 'nodeleg', 'CLOSE');
});

test('a lock goes once the server is back, although the close that ended it timed out', async () => {
  await lockGoesAfterTimedOutClose(await startGanesha());
});

test('an unlock that ran although it timed out frees the range on its own mount too', async () => {
  await lateUnlockCounts(await startGanesha());
});

test('a file that was closed after its ticket ran out is unlocked and closed on the server after kinit', async () => {
  const site = await startSite();
  const server = await startGanesha({ realm: site.realm });
  chmodSync(server.directory, 0o755);
  await server.run('touch file; chmod 666 file');
  const proxy = await startProxy(server);
  // Under plain krb5 the machine's key cannot stand in.
  const [a, b] = await Promise.all([site.mount(proxy, 'sec=krb5'), site.mount(server, 'sec=krb5')]);
  await site.kinit(daemon, '10s');
  const user = program();
  await user.call('setresgid', daemon.gid, daemon.gid, daemon.gid);
  await user.call('setresuid', daemon.uid, daemon.uid, daemon.uid);
  await user.call('lock', await user.call('openSync', join(a.path, 'file'), 'r+'), 'write');
  await site.ticketHasRunOut(daemon);
  const operations = answered(proxy);
  await user.kill();
  await waitFor(() => a.log().includes('user 1 has no valid Kerberos ticket'));
  expect(await tryLock(b, 'file')).toBe('EAGAIN');
  await site.kinit(daemon);
  await waitFor(() => operations.includes('CLOSE'));
  expect(await tryLock(b, 'file')).toBe('ok');
  await Promise.all([a.unmount(), b.unmount()]);
});
