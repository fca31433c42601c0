// The records of an inode, of its file and of each open of it, which refer to each other.

import { constants } from 'node:fs';
import { type ByteString, printable } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import { Mutex } from '../../base/mutex.ts';
import type { CachedFile, Reader } from '../../cache/cached-file.ts';
import { lesser, type Range } from '../../cache/range-map.ts';
import type { ClientJournal } from '../../client/connect.ts';
import type { IoTarget } from '../../client/data/data-calls.ts';
import type { StripedFile } from '../../client/pnfs/striped-file.ts';
import type { Request } from '../../protocol/operation.ts';
import type { CreateHow } from '../../protocol/operations/state.ts';
import { ShareAccess } from '../../protocol/operations/state.ts';
import { ANONYMOUS_STATEID, type FileHandle, FileType, type Stateid } from '../../protocol/types.ts';
import type { MappedAcl } from '../acls/acl-table.ts';
import { LOCK_TO_END, type Stat } from '../file-system.ts';
import type { LockJournal } from '../locks/lock-holders.ts';
import { LockTable } from '../locks/lock-table.ts';
import type { Delegation } from '../server/delegation-table.ts';
import type { OpenOwner } from '../server/open-owners.ts';
import type { ServerState } from '../server/server-state.ts';
import type { Volume } from '../server/volume.ts';
import { Freshness, type Stamp } from './freshness.ts';
import type { KernelPages } from './kernel-pages.ts';
import { WriteErrorCursor, WriteErrors } from './write-errors.ts';

/** S_ISUID and S_ISGID. */
export const SET_ID_BITS = 0o6000;
/** The change attribute of an inode that an earlier daemon knew. Any real one differs, and so outdates the kernel's caches. */
export const UNKNOWN_CHANGE = -1n;
export const NO_DEVICE: Stat['rdev'] = { major: 0, minor: 0 };

const FORMATS: Readonly<Record<number, number>> = {
  [FileType.DIR]: constants.S_IFDIR,
  [FileType.BLK]: constants.S_IFBLK,
  [FileType.CHR]: constants.S_IFCHR,
  [FileType.LNK]: constants.S_IFLNK,
  [FileType.SOCK]: constants.S_IFSOCK,
  [FileType.FIFO]: constants.S_IFIFO,
};

/** The S_IFMT bits of an nfs_ftype4. */
export function formatOf(type: number | undefined): number {
  return FORMATS[type ?? FileType.REG] ?? constants.S_IFREG;
}

export interface Grant {
  readonly user: Credential;
  readonly rights: number;
  /** Those of `rights` that the server could not judge, and that the mode allows. */
  readonly guessed: number;
  readonly time: number;
}

export interface CachedAcl extends Stamp {
  readonly acl: WeakRef<MappedAcl>;
  readonly change: bigint | undefined;
}

/** One object on the server. There is one for each inode that the kernel holds, so it stays small. */
export class Inode {
  readonly node: number;
  readonly fileHandle: FileHandle;
  readonly ino: bigint;
  readonly format: number;
  readonly volume: Volume<FileState>;
  readonly freshness = new Freshness();

  // The attributes, which attributes/ keeps.
  change: bigint | undefined = undefined;
  /** As programs see it: unwritten data counts. */
  size = 0n;
  permissions = 0;
  nlink = 1;
  uid = 0;
  gid = 0;
  rdev = NO_DEVICE;
  spaceUsed = 0n;
  atime = 0n;
  mtime = 0n;
  ctime = 0n;
  btime: bigint | undefined = undefined;

  /** The name that it was last seen under. */
  parent: Inode | undefined = undefined;
  name: ByteString | undefined = undefined;
  /** Until when the kernel keeps that name without asking. */
  nameKeptUntil = 0;
  /**
   * Our removal of its last link: under way, done, or confirmed by a stale handle. Until then it is only
   * presumed to be the last, since another client may have made one more.
   */
  removal: Promise<void> | 'presumed' | 'gone' | undefined = undefined;

  /** References that the kernel holds. */
  lookups = 0;
  grants: Grant[] | undefined = undefined;
  acl: CachedAcl | undefined = undefined;
  /** Whether the kernel has yet to hear of a new mode, owner or ACL. */
  kernelRightsOutdated = false;
  kernelPages: KernelPages | undefined = undefined;
  linkText: ByteString | undefined = undefined;
  /** Data, opens, locks and the delegation of a regular file that has been used. */
  state: FileState | undefined = undefined;

  constructor(volume: Volume<FileState>, node: number, fileHandle: FileHandle, ino: bigint, format: number) {
    this.volume = volume;
    this.node = node;
    this.fileHandle = fileHandle;
    this.ino = ino;
    this.format = format;
  }

  get server(): ServerState<FileState> {
    return this.volume.server;
  }

  get isDirectory(): boolean {
    return this.format === constants.S_IFDIR;
  }

  get isRegular(): boolean {
    return this.format === constants.S_IFREG;
  }

  /** When an asynchronous direct write fails, the kernel truncates to the size that it has. That must not count it. */
  get shownSize(): bigint {
    return lesser(this.size, this.state?.sizeBeforeDirect ?? this.size);
  }

  /** Itself, then the directories above it. Another client's renames can leave a loop, which ends it. */
  lineage(): Inode[] {
    const seen = new Set<Inode>();
    for (let at: Inode | undefined = this; at && !seen.has(at); at = at.parent) seen.add(at);
    return [...seen];
  }

  /** A name that leads to it on the server. A file that was replaced while open has only its silly one. */
  get place(): { readonly directory: Inode; readonly name: ByteString } | undefined {
    const { parent, name } = this;
    return parent && name !== undefined ? { directory: parent, name } : this.state?.sillyNames[0];
  }

  /** For a person, from the mount point. */
  get path(): string {
    const names = this.lineage().filter((inode) => inode.parent);
    return (
      names
        .map(({ name }) => (name === undefined ? '?' : printable(name)))
        .reverse()
        .join('/') || '.'
    );
  }
}

/** A name under which a deleted file lives on until its last close. */
export interface SillyName {
  readonly directory: Inode;
  readonly name: ByteString;
  readonly credential: Credential;
}

export interface DeferredRelease {
  readonly request: Request;
  readonly credential: Credential;
  readonly epoch: number;
  phase: 'waiting' | 'piggybacked' | 'taken';
  done: Promise<void> | undefined;
  /** For a CLOSE: free once the server has had it. */
  readonly owner: OpenOwner | undefined;
}

/** A refusal that the size does not show yet. */
export interface Refusal {
  readonly writer: OpenFile;
  /** The first range of appended data that was refused, if any. */
  gap: Range | undefined;
}

const NOBODY_OPEN: ReadonlySet<OpenFile> = new Set();
const NONE: readonly never[] = [];

/** All that a regular file has beyond its attributes. It lasts as long as its inode, so it starts small. */
export class FileState {
  readonly inode: Inode;
  readonly data: CachedFile<IoTarget>;
  readonly journal: FileJournal | undefined;
  /** Held by a truncate and its like. Writes wait for it. */
  readonly resizing = new Mutex();
  private openFiles: Set<OpenFile> | undefined = undefined;
  /** Opens that the server has yet to answer. */
  opening: readonly Promise<unknown>[] = NONE;
  locks: LockTable<OpenFile> | undefined = undefined;
  delegation: Delegation<FileState> | undefined = undefined;
  /** From its first I/O under pNFS to its last close. */
  striped: StripedFile | undefined = undefined;
  releases: readonly DeferredRelease[] = NONE;
  sillyNames: readonly SillyName[] = NONE;

  /** The time of the last write(2), in milliseconds since 1970. */
  writtenAt = 0;
  /** Where the furthest write ended, of those since all was last flushed. */
  writtenEnd = 0n;
  /** From here to the end, all of those were appends. */
  appendedFrom = 0n;
  /** Counts the writes that were answered before the server had their data. */
  deferredWrites = 0;
  directWrites: Set<Promise<void>> | undefined = undefined;
  /** The size before the direct writes that extend the file, until they have all ended and any refusal is settled. */
  sizeBeforeDirect: bigint | undefined = undefined;
  extendingWrites = 0;
  /** From an open with O_TRUNC to the next write(2). The kernel drops dirty pages only after that open's reply. */
  emptiedByOpen = false;
  readonly writeErrors = new WriteErrors();
  refusal: Refusal | undefined = undefined;
  /** After an exclusive create, who is to set the times (RFC 8881 section 18.16.4). */
  timesOwed: Credential | undefined = undefined;
  /** What a stat showed for all three times while they were owed, and the ctime that setting them left. */
  timesShown: { readonly time: bigint; ctimeAfter: bigint | undefined } | undefined = undefined;
  /** When the attributes were last fetched for the sake of the kernel's pages, or needed no fetching. */
  polledAt = 0;

  constructor(inode: Inode, data: CachedFile<IoTarget>, journal?: FileJournal) {
    this.journal = journal;
    this.inode = inode;
    this.data = data;
  }

  /** The table of locks, made if need be. */
  lockTable(): LockTable<OpenFile> {
    this.locks ??= new LockTable(this.journal?.locks);
    return this.locks;
  }

  /** The delegation, if it covers such I/O by this user. */
  delegationFor({ uid }: Credential, writing: boolean): Delegation<FileState> | undefined {
    const { delegation } = this;
    if (!delegation || (writing && !delegation.write)) return undefined;
    return delegation.credential.uid === uid || !this.inode.server.client.bindsStateids
      ? delegation
      : undefined;
  }

  /** Files whose release is under way are still here. */
  get opens(): ReadonlySet<OpenFile> {
    return this.openFiles ?? NOBODY_OPEN;
  }

  async whileOpening<T>(opening: Promise<T>): Promise<T> {
    this.opening = [...this.opening, opening];
    try {
      return await opening;
    } finally {
      this.opening = this.opening.length === 1 ? NONE : this.opening.filter((other) => other !== opening);
    }
  }

  add(file: OpenFile): void {
    this.openFiles = (this.openFiles ?? new Set<OpenFile>()).add(file);
    this.journal?.file(file);
  }

  remove(file: OpenFile): void {
    this.openFiles?.delete(file);
    this.journal?.file(file);
    if (this.opens.size === 0) this.openFiles = undefined;
  }
}

/** How the server knows an open: by a stateid, not yet (under a delegation or `nocto`, or until recovery), or never again. */
export type OpenState = Stateid | 'local' | 'abandoned';

type OpenPhase =
  | { readonly kind: 'open'; readonly onServer: OpenState }
  | { readonly kind: 'closing'; readonly onServer: OpenState; readonly done: Promise<void> }
  | { readonly kind: 'closed'; readonly onServer: 'abandoned'; readonly done: Promise<void> };

/**
 * One open file description. No two of a file share an open-owner, so no OPEN can race the CLOSE of
 * another, a CLOSE can wait to be piggybacked, and no open is ever downgraded.
 */
export class OpenFile implements IoTarget {
  readonly handle: number;
  readonly state: FileState;
  readonly credential: Credential;
  /** Whether its I/O bypasses the kernel's pages. */
  readonly direct: boolean;
  /** The file's generation at the open, whose outdated pages the kernel drops before any I/O. */
  generation = 0;
  shareAccess: number;
  private phase: OpenPhase;
  /** Absent until an OPEN is sent for it. */
  owner: OpenOwner | undefined = undefined;
  /** OPENs of a recall or of recovery that may be on their way, and so keep the owner in use. */
  reopenings = 0;
  /** How many of the lock owners that locked through it have lost their locks. */
  lostLocks = 0;
  readonly writeErrors: WriteErrorCursor;
  /** Whether its last write was an append that the kernel had put elsewhere. */
  appendMoved = false;
  /** The set-ID bits that the server left after a write through it. */
  bitsKept = 0;
  openerPid: number | undefined = undefined;
  /** Whether `nocto` has spared it the server's OPEN so far. */
  openDeferred = false;
  timesDue: Timer | undefined = undefined;
  reader: Reader | undefined = undefined;
  /** The part of its last unbroken run of writes that the kernel has pages of. */
  pagesFrom = 0n;
  writtenTo = 0n;

  constructor(
    handle: number,
    state: FileState,
    credential: Credential,
    shareAccess: number,
    direct: boolean,
    onServer: OpenState,
  ) {
    this.handle = handle;
    this.state = state;
    this.credential = credential;
    this.shareAccess = shareAccess;
    this.direct = direct;
    this.phase = { kind: 'open', onServer };
    this.writeErrors = new WriteErrorCursor(state.writeErrors);
  }

  get inode(): Inode {
    return this.state.inode;
  }

  get fileHandle(): FileHandle {
    return this.state.inode.fileHandle;
  }

  get writable(): boolean {
    return (this.shareAccess & ShareAccess.WRITE) !== 0;
  }

  get onServer(): OpenState {
    return this.phase.onServer;
  }

  set onServer(onServer: OpenState) {
    if (this.phase.kind !== 'closed') this.phase = { ...this.phase, onServer };
    this.state.journal?.file(this);
  }

  get openStateid(): Stateid | undefined {
    return typeof this.onServer === 'string' ? undefined : this.onServer;
  }

  /** Present from its last close on. It resolves when the file is released, and never rejects. */
  get closing(): Promise<void> | undefined {
    return this.phase.kind === 'open' ? undefined : this.phase.done;
  }

  beginClose(done: Promise<void>): void {
    this.phase = { kind: 'closing', onServer: this.onServer, done };
    this.state.journal?.file(this);
  }

  endClose(): void {
    if (this.phase.kind === 'closing')
      this.phase = { kind: 'closed', onServer: 'abandoned', done: this.phase.done };
  }

  checkLocks(): void {
    if (this.lostLocks > 0) throw new ErrnoError('EIO', 'a lock on the file was lost');
  }

  /** In the order of RFC 8881 section 8.2.5. */
  stateid(writing: boolean, offset?: bigint, length?: number): Stateid {
    this.checkLocks();
    const { state } = this;
    const delegation = state.delegationFor(this.credential, writing);
    const locked = state.locks?.holders.size ? this.lockStateid(writing, offset, length) : undefined;
    // A read delegation leaves locks to the server, and only a lock's own stateid gets past a mandatory one.
    if (delegation && (delegation.write || !locked)) return delegation.stateid;
    return locked ?? this.openStateid ?? ANONYMOUS_STATEID;
  }

  /**
   * That of the owner who has locked the range, through whichever descriptor (section 9.1.2). The kernel does not
   * say whose a cached write is, so any lock of the same user counts.
   */
  private lockStateid(writing: boolean, offset?: bigint, length?: number): Stateid | undefined {
    const { holders } = this.state.lockTable();
    const own = holders.stateidThrough(this);
    if (offset === undefined && own) return own;
    const start = offset ?? 0n;
    const end = length === undefined ? LOCK_TO_END : start + BigInt(Math.max(length - 1, 0));
    const holder = holders.holderWithin({ start, end });
    const needed = writing ? ShareAccess.WRITE : ShareAccess.READ;
    const usable =
      holder?.anchor.credential.uid === this.credential.uid && holder.anchor.shareAccess & needed;
    return (usable ? holder.stateid : undefined) ?? own;
  }
}

/** The outcome of one change, which outlives the daemon. It is the `witness` of the call that makes it. */
export interface Witness {
  /** These tell of an earlier daemon's run of the same request. */
  readonly ran: boolean;
  readonly mayHaveRun: boolean;
  readonly results: unknown[] | undefined;
  readonly how: CreateHow | undefined;
}

/** Who gave advice. */
export interface Giver {
  readonly uid: number;
  /** As it was then: the file may since have moved where that user cannot look. */
  readonly path: string;
}

export interface DirectoryFacts {
  readonly handle: number;
  readonly directory: Inode;
  readonly credential: Credential;
  readonly cookieVerifier: ByteString | undefined;
  readonly positions: { readonly length: number; from(slot: number): BigUint64Array };
}

/** Hears of each change to what cannot be asked of the server again. It is all that the file system knows of restarts. */
export interface FileJournal {
  readonly locks: LockJournal<OpenFile>;
  readonly givers: ReadonlyMap<Inode, Giver>;
  client(serverKey: string): ClientJournal;
  server(server: ServerState<FileState>): void;
  /** The server has new `layouts`. For a client that is resumed, this must come in the same turn. */
  layouts(server: ServerState<FileState>): void;
  /** It has one more reference. */
  held(inode: Inode): void;
  /** It has fewer references, or another name, or is removed. */
  inode(inode: Inode): void;
  file(file: OpenFile): void;
  /** Its delegation, write errors or owed times. */
  state(state: FileState): void;
  release(state: FileState, release: DeferredRelease, pending: boolean): void;
  /** Before the name is made. */
  sillyName(state: FileState, name: SillyName): void;
  sillyNameGone(name: ByteString): void;
  directory(directory: DirectoryFacts): void;
  directoryClosed(handle: number): void;
  advised(inode: Inode, giver: Giver | undefined): void;
  /** For a request during which the kernel holds the inode locked. Without `name`, for its ACL or its space. */
  witness(inode: Inode, name?: ByteString): Witness | undefined;
  /** For a request's SETATTR. It goes by the request, since an open with O_TRUNC locks nothing. */
  attributesWitness(request: number | undefined): Witness | undefined;
  /** Yields where the append that the kernel sent for `asked` goes: to `offset`, unless it had a place already. */
  place(inode: Inode, asked: bigint, offset: bigint): bigint;
}
