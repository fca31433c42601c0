// Mounting without root: the setuid program fusermount3 mounts, and hands the descriptor over a socket.
import { spawnSync } from 'node:child_process';
import { closeSync } from 'node:fs';
import { oneLine } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import { receiveDescriptor, socketPair } from '../sockets/descriptor-passing.ts';

const HELPERS = ['fusermount3', 'fusermount'];

/** Fails with ENOENT if no helper is installed, and else with EPERM and the helper's own words. */
function runHelper(parameters: readonly string[], socket?: number): void {
  for (const helper of HELPERS) {
    const { error, status, stderr } = spawnSync(helper, parameters, {
      stdio: ['ignore', 'ignore', 'pipe', socket ?? 'ignore'],
      env: { ...process.env, _FUSE_COMMFD: '3' },
      encoding: 'utf8',
    });
    if (status === 0) return;
    if ((error as NodeJS.ErrnoException | undefined)?.code === 'ENOENT') continue;
    throw new ErrnoError('EPERM', oneLine(error?.message ?? (stderr.trim() || `${helper} failed`)));
  }
  throw new ErrnoError('ENOENT', 'fusermount3 is not installed');
}

/** Options as libfuse and its helpers read them: a comma in a value does not start another option. */
export function joinFuseOptions(options: readonly string[]): string {
  return options.map((option) => option.replace(/[\\,]/g, '\\$&')).join(',');
}

/** Returns the descriptor of /dev/fuse for the new mount. */
export function mountThroughHelper(target: string, options: readonly string[]): number {
  const [ours, theirs] = socketPair('stream');
  try {
    runHelper(['-o', joinFuseOptions(options), '--', target], theirs);
    return receiveDescriptor(ours);
  } finally {
    closeSync(ours);
    closeSync(theirs);
  }
}

export function detachThroughHelper(target: string): void {
  runHelper(['-u', '-z', '--', target]);
}
