// Holds the data of waiting writes that memory has no room for. The file has no name, and its bytes
// are encrypted under a key that never leaves memory, since the mount's data may be secret.

import { createCipheriv, randomBytes } from 'node:crypto';
import { closeSync, constants, openSync, readSync, realpathSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../../base/attempt.ts';
import { ErrnoError } from '../../base/errors.ts';
import { mountTable } from '../../sys/fuse/mount.ts';
import { abandon } from '../../sys/memory.ts';
import { LARGEST_TRANSFER } from './device.ts';
import type { SpillPlace } from './request-journal.ts';

const PIECE = 256 << 10;
const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;
/** Using one of these on this thread could wait for ourselves, or for a server. */
const REMOTE_TYPES = /^(fuse\.nfs41|nfs|cifs|smb|9p|ceph|autofs)/;

/** Call it before mounting: resolving a link could enter the mount. */
export function temporaryDirectories(): string[] {
  const paths = [process.env.TMPDIR, '/var/tmp', '/tmp'];
  return paths.flatMap((path) => (path && attempt(() => realpathSync.native(path))) || []);
}

function openNameless(directories: readonly string[]): number {
  const remote = mountTable().filter(({ type }) => REMOTE_TYPES.test(type));
  let failure: unknown = new ErrnoError('ENOENT', 'no temporary directory is on a local file system');
  for (const directory of directories) {
    if (remote.some(({ mountPoint }) => `${directory}/`.startsWith(join(mountPoint, '/')))) continue;
    try {
      return openSync(directory, O_TMPFILE | constants.O_RDWR | constants.O_EXCL, 0o600);
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}

/** In counter mode, one function serves both ways. */
function crypt({ key, nonce }: SpillPlace, data: Buffer, use: (piece: Buffer, at: number) => void): void {
  const cipher = createCipheriv('aes-128-ctr', key, nonce);
  for (let at = 0; at < data.length; at += PIECE) {
    const piece = cipher.update(data.subarray(at, at + PIECE));
    use(piece, at);
    // Left to the garbage collector, these would pile up as fast as the data comes.
    abandon(piece);
  }
}

export function readSpilled(place: SpillPlace, into: Buffer): void {
  const count = readSync(place.descriptor, into, 0, into.length, place.position);
  if (count < into.length) throw new ErrnoError('EIO', 'the temporary file has lost data');
  crypt(place, into, (piece, at) => piece.copy(into, at));
}

export class SpillFile {
  readonly directories: readonly string[];
  private readonly key = randomBytes(16);
  /** Open only while it holds something. */
  private descriptor: number | undefined = undefined;
  /** By slot, the nonce of what it holds. */
  private readonly nonces = new Map<number, Buffer>();
  private free: number[] = [];

  constructor(directories: readonly string[]) {
    this.directories = directories;
  }

  /** Returns the slot that now holds `data`. */
  put(data: Buffer): number {
    this.descriptor ??= openNameless(this.directories);
    const slot = this.free.pop() ?? this.nonces.size;
    this.nonces.set(slot, randomBytes(16));
    const place = this.placeOf(slot);
    try {
      crypt(place, data, (piece, at) => {
        for (let done = 0; done < piece.length; )
          done += writeSync(place.descriptor, piece, done, piece.length - done, place.position + at + done);
      });
    } catch (error) {
      this.release(slot);
      throw error;
    }
    return slot;
  }

  placeOf(slot: number): SpillPlace {
    const [descriptor, nonce] = [this.descriptor as number, this.nonces.get(slot) as Buffer];
    return { descriptor, position: slot * LARGEST_TRANSFER, key: this.key, nonce };
  }

  /** Fills `into`, and frees the slot. */
  take(slot: number, into: Buffer): void {
    try {
      readSpilled(this.placeOf(slot), into);
    } finally {
      this.release(slot);
    }
  }

  private release(slot: number): void {
    this.nonces.delete(slot);
    this.free.push(slot);
    if (this.nonces.size > 0) return;
    closeSync(this.descriptor as number);
    this.descriptor = undefined;
    this.free = [];
  }
}
