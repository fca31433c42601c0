import type { ByteString } from '../base/byte-string.ts';
import type { Timer } from '../base/clock.ts';
import type { Credential } from '../base/credential.ts';
import { Mutex } from '../base/mutex.ts';
import type { CachedFile } from '../cache/cached-file.ts';
import type { IoTarget } from '../client/data/data-calls.ts';
import type { Attributes } from '../protocol/attributes.ts';
import type { Mount } from './calls/mount.ts';
import type { Refusal } from './data/refused-data.ts';
import { ServerIo } from './data/server-io.ts';
import type { Inode } from './inodes/inode.ts';
import type { KernelSize } from './inodes/kernel-size.ts';
import { WriteErrors } from './inodes/write-errors.ts';
import type { LockTable } from './locks/lock-table.ts';
import type { Delegation } from './server/delegation-table.ts';
import type { DeferredRelease } from './state/deferred-releases.ts';
import type { OpenFile } from './state/open-request.ts';

/** A name under which a deleted file lives on until its last close. */
export interface SillyName {
  readonly directory: Inode;
  readonly name: ByteString;
  readonly credential: Credential;
}

/** A SETATTR that wants to share the COMPOUND of the file's one pending write. */
export interface RidingAttributes {
  readonly credential: Credential;
  readonly attributes: Attributes;
  applied: boolean;
}

const NOBODY_OPEN: ReadonlySet<OpenFile> = new Set();
const NONE: readonly never[] = [];

/** All that a regular file has beyond its attributes. It lasts as long as its inode, so it starts small. */
export class FileState {
  readonly inode: Inode;
  readonly data: CachedFile<IoTarget>;
  /** Truncating and its like take turns, and writes wait for them. */
  readonly reshaping = new Mutex();
  private openFiles: Set<OpenFile> | undefined = undefined;
  /** Opens that the server has yet to answer. */
  opening: readonly Promise<OpenFile>[] = NONE;
  locks: LockTable | undefined = undefined;
  delegation: Delegation | undefined = undefined;
  releases: readonly DeferredRelease[] = NONE;
  sillyNames: readonly SillyName[] = NONE;

  /** Calls in flight that change the file. */
  changing = 0;
  /** Whether one has ended without showing the attributes that it left. */
  changeExpected = false;
  /** Whether our own changes may have hidden another client's, so that the next open cannot trust the cache. */
  unverified = false;
  /** The time of the last write(2), in milliseconds since 1970. */
  writtenAt = 0;
  /** Where the furthest write ended, of those since all was last flushed. */
  writtenEnd = 0n;
  /** From here to the end, all of those were appends. */
  appendedFrom = 0n;
  /** Counts the writes that were answered before the server had their data. */
  deferredWrites = 0;
  directWrites: Set<Promise<void>> | undefined = undefined;
  readonly writeErrors = new WriteErrors();
  refusal: Refusal | undefined = undefined;
  /** After an exclusive create, who is to set the times (RFC 8881 section 18.16.4). */
  timesOwed: Credential | undefined = undefined;
  riding: RidingAttributes | undefined = undefined;

  /** Moves on whenever the kernel's pages go out of date. */
  generation = 0;
  /** The last generation whose predecessors the kernel has surely dropped. */
  kernelGeneration = 0;
  invalidationDue: Timer | undefined = undefined;
  /** The last invalidation, while it is under way. */
  refresh: { readonly generation: number; readonly done: Promise<void> } | undefined = undefined;
  /** Absent while the kernel surely has the inode's size. */
  kernelSize: KernelSize | undefined = undefined;
  /** When the attributes were last fetched for the sake of the kernel's pages, or needed no fetching. */
  polledAt = 0;

  constructor(mount: Mount, inode: Inode) {
    this.inode = inode;
    this.data = mount.cache.file(new ServerIo(mount, this));
    if (mount.settings.advice) void this.data.advise(undefined, 0n, 0n, mount.settings.advice);
  }

  /** Files whose release is under way are still here. */
  get opens(): ReadonlySet<OpenFile> {
    return this.openFiles ?? NOBODY_OPEN;
  }

  async whileOpening(opening: Promise<OpenFile>): Promise<OpenFile> {
    this.opening = [...this.opening, opening];
    try {
      return await opening;
    } finally {
      this.opening = this.opening.length === 1 ? NONE : this.opening.filter((other) => other !== opening);
    }
  }

  add(file: OpenFile): void {
    this.openFiles = (this.openFiles ?? new Set<OpenFile>()).add(file);
  }

  remove(file: OpenFile): void {
    this.openFiles?.delete(file);
    if (this.opens.size === 0) this.openFiles = undefined;
  }
}

export function stateOf(mount: Mount, inode: Inode): FileState {
  inode.state ??= new FileState(mount, inode);
  return inode.state;
}
