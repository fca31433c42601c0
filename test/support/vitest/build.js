import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { projectRoot } from '../project.js';

/** The commands run from dist/. Types are `npm run check`'s business. */
export default function build() {
  if (process.env.NFS41_TEST_BUILT) return;
  execFileSync(join(projectRoot, 'node_modules/.bin/tsc'), ['--noCheck'], {
    cwd: projectRoot,
    stdio: 'inherit',
  });
  for (const step of ['packaging/bundle-mount.js', 'dist/cli/manuals/write.js']) {
    execFileSync(process.execPath, [join(projectRoot, step)], { stdio: 'inherit' });
  }
}
