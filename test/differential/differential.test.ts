import { expect, test } from 'vitest';
import { startReferenceServer } from '../support/index.js';
import { FAULTS, sabotagedProgram } from './sabotage.js';
import { checkSeed } from './seed.js';

const QUICK_SEEDS = [1, 2, 3, 4, 5];
const timeout = 600_000;

test.for(QUICK_SEEDS)('two mounts agree with a local disk: seed %i', { timeout }, async (seed) => {
  expect(await checkSeed(startReferenceServer, seed)).toBeGreaterThan(0);
});

test.for(Object.keys(FAULTS))('those seeds fail if %s', { timeout }, async (name) => {
  const makeProgram = () => sabotagedProgram(FAULTS[name]);
  const allSeeds = async () => {
    for (const seed of QUICK_SEEDS) await checkSeed(startReferenceServer, seed, { makeProgram });
  };
  await expect(allSeeds()).rejects.toMatchObject({
    cause: { message: expect.stringMatching(FAULTS[name].symptom) },
  });
});
