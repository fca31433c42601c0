import { expect, test } from 'vitest';
import { startReferenceServer } from '../support/index.js';
import { startWaitingWriters, waitingWritersKeepTheBound } from './waiting-writers.ts';

test('300 waiting writers keep the memory promise, and lose nothing', async () => {
  await waitingWritersKeepTheBound(await startReferenceServer({ lease: 90 }), 300);
});

test('writers for whose data memory has no room can be killed while the server is frozen', async () => {
  const server = await startReferenceServer({ lease: 90 });
  const { mounted, writers } = await startWaitingWriters(server, 150);
  writers.kill();
  expect((await writers.exited).signal).toBe('SIGKILL');
  server.thaw();
  await mounted.unmount();
  expect(mounted.log()).not.toContain('report');
});
