import { join } from 'node:path';
import { cleanUp } from '../cleanup.js';
import { run } from '../commands.js';
import { offerGuest } from '../guest/machine.js';
import { projectRoot } from '../project.js';

export default async function setUp() {
  // The commands run from dist/. Types are `npm run check`'s business.
  await run([join(projectRoot, 'node_modules/.bin/tsc'), '--noCheck'], { cwd: projectRoot });
  offerGuest();
  return cleanUp;
}
