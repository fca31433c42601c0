import { test } from 'vitest';
import { FEWER_SHAPES, locksOutliveRestart } from '../../promises/many-locks.ts';
import { startGanesha } from '../../support/index.js';

test.for(Object.keys(FEWER_SHAPES))('%s outlive a restart of Ganesha', async (shape) => {
  await locksOutliveRestart(await startGanesha(), FEWER_SHAPES[shape]);
});
