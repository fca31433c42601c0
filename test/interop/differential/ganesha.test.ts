import { expect, test } from 'vitest';
import { checkSeed } from '../../differential/seed.js';
import { startGanesha } from '../../support/index.js';

// Only a few, since each restart waits out a whole grace period.
test.for([2, 3, 4])('two mounts of Ganesha agree with a local disk: seed %i', async (seed) => {
  expect(await checkSeed(startGanesha, seed)).toBeGreaterThan(0);
});
