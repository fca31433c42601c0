// Writes a file under a temporary name, and gives it its own only when it is whole.
import { randomBytes } from 'node:crypto';
import { type BigIntStats, constants, rmSync } from 'node:fs';
import { RemedyError } from '../../base/errors.ts';
import type { FileHandle } from '../../library/api.ts';
import type { Place } from './place.ts';
import { about } from './run.ts';

export interface Writing {
  /** Of a new file, before the umask. */
  readonly mode: number;
  /** What has the name now. */
  readonly replaced: BigIntStats | undefined;
  /** Whose owner, mode and times the file gets. */
  readonly original: BigIntStats | undefined;
  /** A close on a server makes data stable in any case. */
  readonly durable: boolean;
}

const unfinished = new Set<Place>();

/** For a process that must end now. */
export function removeLocalLeftovers(): void {
  for (const place of unfinished) if (place.isLocal) rmSync(place.bytes, { force: true });
}

/** rename(2) replaces a link at the target, and never follows it. */
export async function underTemporaryName(
  target: Place,
  make: (temporary: Place) => Promise<void>,
): Promise<void> {
  const temporary = target.parent.child(`.nfs41-${randomBytes(8).toString('hex')}`);
  unfinished.add(temporary);
  try {
    await make(temporary);
    await target.store.rename(temporary.bytes, target.bytes);
  } catch (error) {
    // A server that is silent would make this wait as long again.
    if ((error as NodeJS.ErrnoException).code !== 'ETIMEDOUT')
      await target.store.unlink(temporary.bytes).catch(() => {});
    throw error;
  } finally {
    unfinished.delete(temporary);
  }
}

/** The set-ID bits go where the owner cannot be kept, as with cp. */
export async function giveOwnerAndMode(
  place: Place,
  { uid, gid, mode }: BigIntStats,
  isLink = false,
): Promise<void> {
  const { store, bytes } = place;
  const chown = (user: number): Promise<boolean> =>
    store.lchown(bytes, user, Number(gid)).then(
      () => true,
      (error: NodeJS.ErrnoException) => {
        if (['EPERM', 'EINVAL', 'EACCES', 'ENOTSUP'].includes(error.code ?? '')) return false;
        throw error;
      },
    );
  const owned = await chown(Number(uid));
  if (!owned) await chown(-1);
  if (!isLink) await store.chmod(bytes, Number(mode) & (owned ? 0o7777 : 0o1777));
}

export async function giveAttributes(place: Place, original: BigIntStats): Promise<void> {
  await giveOwnerAndMode(place, original, original.isSymbolicLink());
  // Node takes seconds, and cuts them to microseconds. A negative number would mean now.
  const time = (ns: bigint): bigint | string => (place.isLocal ? `${Number(ns / 1000n) / 1e6 + 5e-7}` : ns);
  await place.store.lutimes(place.bytes, time(original.atimeNs), time(original.mtimeNs));
}

export async function writeAll(file: FileHandle, data: Buffer): Promise<void> {
  for (let at = 0; at < data.length; ) at += (await file.write(data, at)).bytesWritten;
}

export async function withHandle(
  opening: Promise<FileHandle>,
  work: (file: FileHandle) => Promise<void>,
): Promise<void> {
  const file = await opening;
  await work(file).catch(async (error: unknown) => {
    await file.close().catch(() => {});
    throw error;
  });
  await file.close();
}

export function writeWhole(
  target: Place,
  how: Writing,
  fill: (file: FileHandle) => Promise<void>,
): Promise<void> {
  const { store } = target;
  const { original, replaced, durable } = how;
  const kept = replaced?.isFile() ? replaced : undefined;
  const write = async (): Promise<void> => {
    if (replaced && !kept && !replaced.isSymbolicLink()) {
      const kind = replaced.isDirectory() ? 'a directory' : 'a special file';
      throw new RemedyError('EEXIST', `it is ${kind}, which a file does not replace`, 'remove it first');
    }
    // A rename asks only for the right to change the directory.
    if (kept) await store.access(target.bytes, constants.W_OK);
    await underTemporaryName(target, async (temporary) => {
      await withHandle(
        store.open(temporary.bytes, 'wx', original || kept ? 0o600 : how.mode),
        async (file) => {
          await fill(file);
          // A power cut must not leave an empty file in place of the old one.
          if (target.isLocal && (durable || kept)) await file.sync();
        },
      );
      if (original) await giveAttributes(temporary, original);
      // New data does not inherit the right to run as another user.
      else if (kept) await giveOwnerAndMode(temporary, { ...kept, mode: kept.mode & 0o777n });
    });
  };
  return about(target, write());
}
