import { test } from 'vitest';
import { locksOutliveRecall, locksOutliveRestart, SHAPES } from '../../promises/many-locks.ts';
import { startKnfsd } from '../../support/index.js';

test.for(Object.keys(SHAPES))('%s outlive a recall by knfsd', async (shape) => {
  await locksOutliveRecall(await startKnfsd(), SHAPES[shape]);
});

test.for(Object.keys(SHAPES))('%s outlive a restart of knfsd', async (shape) => {
  const server = await startKnfsd();
  await locksOutliveRestart(
    { ...server, restart: () => server.run('rpc.nfsd 0; start-knfsd') },
    SHAPES[shape],
  );
});
