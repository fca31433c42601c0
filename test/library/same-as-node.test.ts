import { test } from 'vitest';
import { startReferenceServer } from '../support/index.js';
import { agreesWithNode } from './same-as-node.ts';

test('random calls agree with node:fs/promises on nfs41-serve', { timeout: 600_000 }, async () => {
  await agreesWithNode(await startReferenceServer(), 2);
});
