import { test } from 'vitest';
import { FEWER_SHAPES, locksOutliveRecall, locksOutliveRestart } from '../../promises/many-locks.ts';
import { startKnfsd } from '../../support/index.js';

test.for(Object.keys(FEWER_SHAPES))('%s outlive a recall by knfsd', async (shape) => {
  await locksOutliveRecall(await startKnfsd(), FEWER_SHAPES[shape]);
});

test.for(Object.keys(FEWER_SHAPES))('%s outlive a restart of knfsd', async (shape) => {
  const server = await startKnfsd();
  await locksOutliveRestart(
    { ...server, restart: () => server.run('rpc.nfsd 0; start-knfsd') },
    FEWER_SHAPES[shape],
  );
});
