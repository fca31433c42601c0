// Faults that the seeds must find. Each goes into a copy of the build, so the product needs no hook for it.
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { projectRoot, temporaryDirectory } from '../support/index.js';

/** `patch` goes into the daemon's bundle, after `definition`. The seeds must then fail with `symptom`. */
export const FAULTS = {
  'a write uses up the error': {
    definition: 'WriteErrorCursor = class',
    patch: `WriteErrorCursor.prototype.reportToWrite = function () {
      const before = this.atWrite;
      this.acknowledge();
      this.errors.throwIfAfter(before);
    };`,
    symptom: /data was lost, and neither fsync nor close said so/,
  },
  "the kernel's size stays short": {
    definition: 'Invalidations = class',
    patch: 'Invalidations.prototype.raiseSize = async () => {};',
    symptom: /the mount gave (EFAULT|\d+( bytes)?), and the local disk \d+|the server has \d+ bytes/,
  },
  'refused data stays in the size': {
    definition: 'function resizeSoon(',
    patch: `resizeSoon = (caches, { inode }) => {
      inode.freshness.expire();
      dropData(caches, inode, 'refused_write');
      return {};
    };`,
    symptom: /refused data has left zeros/,
  },
};

/** Gives the path of a mount command that has the fault. */
export function sabotagedProgram({ definition, patch }) {
  const copy = temporaryDirectory('build');
  for (const name of ['bin', 'dist/cli/mount', 'package.json'])
    cpSync(join(projectRoot, name), join(copy, name), { recursive: true });
  symlinkSync(join(projectRoot, 'node_modules'), join(copy, 'node_modules'));
  const bundle = join(copy, 'dist/cli/mount/bundled-daemon-main/daemon-main.js');
  const code = readFileSync(bundle, 'utf8');
  if (!code.includes(definition))
    throw new Error(`the build no longer has "${definition}": update the fault's patch`);
  // Nothing after this call runs.
  const entry = code.lastIndexOf('await runDaemon(');
  writeFileSync(bundle, `${code.slice(0, entry)}${patch}\n${code.slice(entry)}`);
  return join(copy, 'bin/nfs41-mount');
}
