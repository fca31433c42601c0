// Standard input and output. Node's own read a disk as empty, drop what goes to one, and ignore a short write to a file.
import { createReadStream, createWriteStream, fstatSync } from 'node:fs';
import type { Readable, Writable } from 'node:stream';

/** The others may be non-blocking, which only Node's own streams can wait for. */
function isStored(fd: number): boolean {
  const stats = fstatSync(fd);
  return stats.isFile() || stats.isBlockDevice() || stats.isDirectory();
}

export function standardInput(): Readable {
  return isStored(0) ? createReadStream('', { fd: 0, autoClose: false }) : process.stdin;
}

/** A failure goes to the callback of `write`. */
export function standardOutput(): Writable {
  if (!isStored(1)) return process.stdout;
  return createWriteStream('', { fd: 1, autoClose: false }).on('error', () => {});
}
