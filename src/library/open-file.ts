// An open file description: open(2), and the calls on it.
import { constants } from 'node:fs';
import type { ByteString } from '../base/byte-string.ts';
import { ErrnoError, hasErrno } from '../base/errors.ts';
import { Mutex } from '../base/mutex.ts';
import type { AttributeChanges, FileSystem, Stat } from '../vfs/file-system.ts';
import { totalLength } from '../xdr/writer.ts';
import { dataOf } from './arguments.ts';
import type { Task } from './connection.ts';
import { outOfRange } from './errors.ts';
import type { References } from './nodes.ts';
import { type Found, isDirectory, Walk, walkingAgain } from './walk.ts';

const { O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_SYNC, O_DIRECT } = constants;
const { O_NOFOLLOW, O_DIRECTORY, S_IFREG, S_IFLNK, R_OK, X_OK } = constants;
/** The file system gives the others meanings of the kernel's own. */
const KNOWN_FLAGS = O_WRONLY | O_RDWR | O_CREAT | O_EXCL | O_TRUNC | O_APPEND | O_SYNC | O_DIRECT;
/** The most that one read or write of the file system moves, as from the kernel. */
export const CHUNK = 1024 * 1024;
/** Node's limit for readFile. */
const LARGEST_WHOLE_FILE = 2 ** 31 - 1;
/** The lock owner of a plain close, which holds no lock. */
const NO_OWNER = 0n;
/** Not the thread of any write, whose next fsync would pass for the kernel's own after O_SYNC. */
const SYNCING_THREAD = -1;

export function changesOnOpen(flags: number): boolean {
  return (flags & (O_CREAT | O_TRUNC)) !== 0;
}

export function openFile(task: Task, path: ByteString, flags: number, mode = 0o666): Promise<OpenFile> {
  const creates = (flags & O_CREAT) !== 0;
  const exclusive = creates && (flags & O_EXCL) !== 0;
  return walkingAgain(async () => {
    if (creates && flags & O_DIRECTORY) throw new ErrnoError('EINVAL');
    const walk = await Walk.toLastName(task, path);
    if (!creates) return openFound(task, await walk.end(!(flags & O_NOFOLLOW)), flags);
    for (;;) {
      if (walk.slash && walk.hasPlainName) {
        await task.fileSystem.access(task.caller, walk.directory, X_OK);
        throw new ErrnoError('EISDIR');
      }
      const made = await task.nodes.changingNames([walk.place], () =>
        createUnlessThere(task, walk, flags, mode),
      );
      if (made instanceof OpenFile) return made;
      if (exclusive) throw new ErrnoError('EEXIST');
      if (made.format !== S_IFLNK || flags & O_NOFOLLOW) return openFound(task, made, flags);
      await walk.follow(made);
    }
  });
}

/** A LOOKUP that fails would end its COMPOUND, so a name that is not cached goes straight to OPEN. */
async function createUnlessThere(
  task: Task,
  walk: Walk,
  flags: number,
  mode: number,
): Promise<OpenFile | Found> {
  const { fileSystem, caller, umask, references, waiting } = task;
  const known = !walk.hasPlainName || fileSystem.remembers(...walk.place);
  const found = known ? await walk.last() : undefined;
  if (found) return found;
  waiting.check();
  try {
    const made = references.add(
      await fileSystem.create(caller, ...walk.place, flags & KNOWN_FLAGS, mode, umask),
    );
    return new OpenFile(task, made.node, made.handle, flags);
  } catch (error) {
    // Servers differ in what they say when the name is a link's, or the directory may not be changed.
    const codes = ['ESTALE', 'EACCES', 'EROFS', 'EEXIST', 'EINVAL', 'EISDIR'] as const;
    const there = codes.some((code) => hasErrno(error, code)) && (await walk.last());
    if (!there) throw error;
    return there;
  }
}

async function openFound(task: Task, found: Found, flags: number): Promise<OpenFile> {
  const { fileSystem, caller, nodes, waiting } = task;
  const { node, format } = found;
  if (isDirectory(found)) {
    if (flags & (O_WRONLY | O_RDWR | O_CREAT | O_TRUNC)) throw new ErrnoError('EISDIR');
    await fileSystem.access(caller, node, R_OK);
    return new OpenFile(task, node, undefined, flags);
  }
  if (flags & O_DIRECTORY) throw new ErrnoError('ENOTDIR');
  // A device or a FIFO is the kernel's own, and has nothing on the server.
  if (format !== S_IFREG) throw new ErrnoError(format === S_IFLNK ? 'ELOOP' : 'ENXIO');
  const open = async (): Promise<OpenFile> => {
    waiting.check();
    return new OpenFile(task, node, (await fileSystem.open(caller, node, flags & KNOWN_FLAGS)).handle, flags);
  };
  return flags & O_TRUNC ? nodes.changingFile(node, open) : open();
}

/** Opens a file for `work`. A failure to store its data counts, unless `work` has failed already. */
export async function withFile<T>(
  opening: Promise<OpenFile>,
  work: (file: OpenFile) => Promise<T>,
): Promise<T> {
  const file = await opening;
  const result = await work(file).catch(async (error: unknown) => {
    await file.close().catch(() => {});
    throw error;
  });
  await file.close();
  return result;
}

export class OpenFile {
  readonly node: number;
  readonly readable: boolean;
  readonly writable: boolean;
  private readonly fileSystem: FileSystem;
  private readonly references: References;
  /** A directory has none. */
  private readonly handle: number | undefined;
  private readonly flags: number;
  /** Calls that use the position run in order. */
  private readonly inOrder = new Mutex();
  private position = 0n;
  private staging = Buffer.alloc(0);

  constructor({ fileSystem, references }: Task, node: number, handle: number | undefined, flags: number) {
    this.fileSystem = fileSystem;
    this.references = references.move();
    this.node = node;
    this.handle = handle;
    this.flags = flags & KNOWN_FLAGS;
    this.readable = !(flags & O_WRONLY);
    this.writable = (flags & (O_WRONLY | O_RDWR)) !== 0;
  }

  /** For a call that needs a regular file, opened for that. */
  handleFor(access: 'readable' | 'writable'): number {
    if (!this[access]) throw new ErrnoError('EBADF');
    if (this.handle === undefined) throw new ErrnoError('EISDIR');
    return this.handle;
  }

  /** Hands up to `length` bytes to `take`, in parts that it must copy. Yields how many. */
  read(task: Task, at: bigint | undefined, length: number, take: (part: Buffer) => void): Promise<number> {
    return this.from(at, async (start) => {
      const handle = this.handleFor('readable');
      let count = 0;
      for (let wanted = 0; count === wanted && count < length; task.waiting.progressed()) {
        wanted = Math.min(length, count + CHUNK);
        await this.fileSystem.read(handle, start + BigInt(count), wanted - count, this.flags, (parts) => {
          // The program has its buffer back once it has given up.
          for (const part of task.waiting.stopped ? [] : parts) {
            take(part);
            count += part.length;
          }
        });
        task.waiting.check();
      }
      return [count, start + BigInt(count)];
    });
  }

  /** In a buffer of just its size. */
  async readSome(task: Task, at: bigint | undefined, length: number): Promise<Buffer> {
    const parts: Buffer[] = [];
    await this.read(task, at, length, (part) => parts.push(Buffer.from(part)));
    return parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts);
  }

  async readRest(task: Task): Promise<Buffer> {
    this.handleFor('readable');
    const expected = (await this.sizeOf(task)) - this.position;
    if (expected > LARGEST_WHOLE_FILE) {
      const error = outOfRange("the file's size", 'below 2 GiB to be read whole', expected);
      throw Object.assign(error, { code: 'ERR_FS_FILE_TOO_LARGE' });
    }
    const whole = Buffer.allocUnsafeSlow(Math.max(Number(expected), 0));
    return whole.subarray(0, await this.readInto(task, undefined, [whole]));
  }

  readInto(task: Task, at: bigint | undefined, buffers: readonly Buffer[]): Promise<number> {
    const length = totalLength(buffers);
    let [index, filled] = [0, 0];
    return this.read(task, at, length, (part) => {
      for (let taken = 0; taken < part.length; ) {
        const buffer = buffers[index] as Buffer;
        const count = part.copy(buffer, filled, taken);
        taken += count;
        filled += count;
        if (filled === buffer.length) [index, filled] = [index + 1, 0];
      }
    });
  }

  write(task: Task, at: bigint | undefined, buffers: readonly Buffer[]): Promise<number> {
    const appends = (this.flags & O_APPEND) !== 0;
    return this.from(at, (start) =>
      task.nodes.changingFile(this.node, async () => {
        const handle = this.handleFor('writable');
        let done = 0;
        for (const chunk of this.staged(task, buffers)) {
          await this.fileSystem.write(handle, start + BigInt(done), chunk, this.flags);
          done += chunk.length;
          task.waiting.progressed();
        }
        const moves = appends && this.readable && at === undefined && done > 0;
        return [done, moves ? await this.sizeOf(task) : start + BigInt(done)];
      }),
    );
  }

  async writePieces(
    task: Task,
    pieces: Iterable<unknown> | AsyncIterable<unknown>,
    encoding: BufferEncoding | null | undefined,
  ): Promise<void> {
    if (!(Symbol.asyncIterator in pieces)) {
      for (const piece of pieces) await this.write(task, undefined, [dataOf(piece, encoding)]);
      return;
    }
    const source = pieces[Symbol.asyncIterator]();
    try {
      for (;;) {
        const { done, value } = await task.waiting.untimed(source.next());
        if (done) return;
        await this.write(task, undefined, [dataOf(value, encoding)]);
      }
    } catch (error) {
      // A source that is stuck must not hold up the close.
      Promise.resolve(source.return?.()).catch(() => {});
      throw error;
    }
  }

  async stat({ caller }: Task): Promise<Stat> {
    return this.fileSystem.getattr(caller, this.node);
  }

  async change({ caller, nodes, waiting }: Task, changes: AttributeChanges): Promise<void> {
    if (changes.size !== undefined && !this.writable) throw new ErrnoError('EINVAL');
    await nodes.changingFile(this.node, async () => {
      waiting.check();
      await this.fileSystem.setattr(caller, this.node, changes, this.handle);
    });
  }

  /** A change to a directory is stable when the server answers. */
  async sync(): Promise<void> {
    if (this.handle !== undefined) await this.fileSystem.fsync(this.handle, SYNCING_THREAD);
  }

  async close(): Promise<void> {
    const { fileSystem, handle } = this;
    try {
      if (handle !== undefined) await fileSystem.flush(handle, NO_OWNER);
    } finally {
      if (handle !== undefined) await fileSystem.release(handle);
      this.references.release();
    }
  }

  /** The data in chunks of our own memory, since the cache may hold on to one for longer than the program waits. */
  private *staged({ waiting }: Task, buffers: readonly Buffer[]): Generator<Buffer> {
    const wanted = Math.min(totalLength(buffers), CHUNK);
    if (this.staging.length < wanted) this.staging = Buffer.allocUnsafeSlow(wanted);
    let filled = 0;
    for (const buffer of buffers) {
      for (let taken = 0; taken < buffer.length; ) {
        waiting.check();
        const count = buffer.copy(this.staging, filled, taken);
        taken += count;
        filled += count;
        if (filled < this.staging.length) continue;
        yield this.staging;
        filled = 0;
      }
    }
    if (filled > 0) yield this.staging.subarray(0, filled);
  }

  private async sizeOf({ caller }: Task): Promise<bigint> {
    return (await this.fileSystem.getattr(caller, this.node, this.handle)).size;
  }

  /** `transfer` yields its count of bytes, and where it ended. */
  private async from(
    at: bigint | undefined,
    transfer: (start: bigint) => Promise<[number, bigint]>,
  ): Promise<number> {
    if (at !== undefined) return (await transfer(at))[0];
    return this.inOrder.run(async () => {
      const [count, end] = await transfer(this.position);
      this.position = end;
      return count;
    });
  }
}
