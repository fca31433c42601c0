import { test } from 'vitest';
import { expectGuest } from './host-process.ts';
import { startRig } from './rig.ts';

test('it leaves the process alone', async () => {
  await expectGuest((await startRig()).url);
});

test('nothing is left after a close while the server is gone', async () => {
  const { url, proxy } = await startRig();
  proxy.onCall = ({ operations }) => void (operations.includes('CREATE') && proxy.refuse());
  await expectGuest(
    url,
    '',
    "await nfs.mkdir('x', { timeout: 500 }).catch(() => {}); await nfs.close({ timeout: 100 }).catch(() => {});",
  );
});
