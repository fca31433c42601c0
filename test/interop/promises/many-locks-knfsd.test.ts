import { test } from 'vitest';
import { FEWER_SHAPES, locksOutliveRecall, locksOutliveRestart } from '../../promises/many-locks.ts';
import { startKnfsd } from '../../support/index.js';

// One file each: after many recalls, knfsd's Bloom filter denies other files their delegations for a minute.
const ONE_FILE = Object.keys(FEWER_SHAPES).filter((shape) => FEWER_SHAPES[shape].files === 1);

test.for(ONE_FILE)('%s outlive a recall by knfsd', async (shape) => {
  await locksOutliveRecall(await startKnfsd(), FEWER_SHAPES[shape]);
});

test.for(Object.keys(FEWER_SHAPES))('%s outlive a restart of knfsd', async (shape) => {
  const server = await startKnfsd();
  await locksOutliveRestart(
    { ...server, restart: () => server.run('rpc.nfsd 0; start-knfsd') },
    FEWER_SHAPES[shape],
  );
});
