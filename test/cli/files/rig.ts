import { startRig } from '../../library/rig.ts';
import { bin, run, temporaryDirectory } from '../../support/index.js';

export async function setUp() {
  const rig = await startRig();
  const here = temporaryDirectory('here');
  const prelude = `nfs41() { ${bin('nfs41')} "$@"; }; U=${rig.url}; S=${rig.directory}`;
  return {
    ...rig,
    here,
    shell: (script: string) => run(`${prelude}\n${script}`, { cwd: here, check: false }),
  };
}
