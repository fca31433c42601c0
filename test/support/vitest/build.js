import { execFileSync } from 'node:child_process';
import { projectRoot } from '../project.js';

/** The commands run from dist/. It is built once, however many projects run. */
export default function build() {
  if (process.env.NFS41_TEST_BUILT) return;
  execFileSync('npm', ['run', '--silent', 'build'], { cwd: projectRoot, stdio: 'inherit' });
  process.env.NFS41_TEST_BUILT = '1';
}
