import { test } from 'vitest';
import { startReferenceServer } from '../support/index.js';
import { locksOutliveRecall, locksOutliveRestart, SHAPES } from './many-locks.ts';

test.for(Object.keys(SHAPES))('%s outlive a recall', async (shape) => {
  await locksOutliveRecall(await startReferenceServer(), SHAPES[shape]);
});

test.for(Object.keys(SHAPES))('%s outlive a restart', async (shape) => {
  await locksOutliveRestart(await startReferenceServer(), SHAPES[shape]);
});
