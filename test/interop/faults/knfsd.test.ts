import { expect, test } from 'vitest';
import { roundsThroughCuts } from '../../faults/scenarios.ts';
import { startKnfsd } from '../../support/index.js';

test('2,000 rounds of changes happen once through cuts and SIGALRM, and leave no state', async () => {
  const server = await startKnfsd();
  await roundsThroughCuts(server, { rounds: 2000, alarms: true });
  expect((await server.run('ls /proc/fs/nfsd/clients')).stdout).toBe('');
});
