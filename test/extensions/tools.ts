import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { getXattr } from '../../src/sys/files/xattr.ts';
import { bin } from '../support/index.js';

export const MiB = 2 ** 20;

/**
 * A system.nfs41.* command, as a program gives it. It blocks this process, so behind a proxy it
 * serves only for what needs no server.
 */
export function control(mounted, command: string, file = '.') {
  return JSON.parse(getXattr(join(mounted.path, file), `system.nfs41.${command}`).toString());
}

/** `nfs41ctl` in the mount's directory. */
export function ctl(mounted, words: string, options = {}) {
  return mounted.run([bin('nfs41ctl'), ...words.split(' ')], options);
}

/** Runs `work`, and yields how often each operation succeeded meanwhile and how the totals moved. */
export async function measure(mounted, work: () => Promise<unknown>) {
  const before = control(mounted, 'stats');
  await work();
  const after = control(mounted, 'stats');
  const moved = (pick) => pick(after) - pick(before);
  const of = (stats, name: string) => stats.operations[name] ?? { count: 0, errors: 0, bytes: 0 };
  return {
    ran: (name: string) => moved((stats) => of(stats, name).count - of(stats, name).errors),
    bytesOf: (...names: string[]) =>
      names.reduce((sum, name) => sum + moved((stats) => of(stats, name).bytes), 0),
    calls: moved((stats) => stats.calls - stats.renewals),
    traffic: moved((stats) => stats.bytesSent + stats.bytesReceived),
  };
}

export const digest = (bytes: Buffer) => createHash('md5').update(bytes).digest('hex');

/** Of a file as `place`, a mount or a server, has it. */
export const digestAt = async (place, file: string) =>
  (await place.run(['md5sum', file])).stdout.slice(0, 32);

/** Bytes in which no stretch repeats at any distance that a misplaced block would have. */
export function content(length: number) {
  const bytes = Buffer.alloc(length);
  for (let at = 0; at + 4 <= length; at += 4) bytes.writeUInt32LE(Math.imul(at + 1, 0x9e3779b1) >>> 0, at);
  return bytes;
}

/** INITIALIZE's blocks, made the plain way. */
export function blocksOf({ blockSize, blocks, pattern = '', patternAt = 0, numberAt = undefined }) {
  const bytes = Buffer.alloc(blockSize * blocks);
  for (let block = 0; block < blocks; block++) {
    bytes.write(pattern, block * blockSize + patternAt);
    if (numberAt !== undefined) bytes.writeBigUInt64LE(BigInt(block), block * blockSize + numberAt);
  }
  return bytes;
}
