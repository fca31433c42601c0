import { test } from 'vitest';
import { agreesWithNode } from '../../library/same-as-node.ts';
import { startGanesha } from '../../support/index.js';

test('random calls agree with node:fs/promises on Ganesha', async () => {
  await agreesWithNode(await startGanesha(), 2);
});
