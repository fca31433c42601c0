import { test } from 'vitest';
import { locksOutliveRestart, SHAPES } from '../../promises/many-locks.ts';
import { startGanesha } from '../../support/index.js';

test.for(Object.keys(SHAPES))('%s outlive a restart of Ganesha', async (shape) => {
  await locksOutliveRestart(await startGanesha(), SHAPES[shape]);
});
