/// <reference types="node" preserve="true" />
/// <reference lib="esnext.disposable" preserve="true" />
// The library's public types. They ship as they are, so this file imports nothing of ours. All of it falls under
// the promise between releases. docs/library.md says where a call differs from that of node:fs/promises.
import type { BigIntStats, Stats, StatsFs } from 'node:fs';
import type { Readable, Writable } from 'node:stream';

/** Within the export, with or without a leading slash. A Buffer can name what is not UTF-8. */
export type Path = string | Buffer;
/** Seconds since 1970, or a Date. A bigint is nanoseconds. */
export type Time = number | string | Date | bigint;
export type Data = string | NodeJS.ArrayBufferView;

export interface CallOptions {
  signal?: AbortSignal | undefined;
  /** Milliseconds without progress, after which the call fails with ETIMEDOUT. `Infinity` waits for ever. */
  timeout?: number | undefined;
}

export interface Identity {
  uid?: number | undefined;
  gid?: number | undefined;
  /** Supplementary groups. */
  groups?: readonly number[] | undefined;
  umask?: number | undefined;
}

/** `signal` ends only the connecting. `timeout` limits that, and is the default of every later call. */
export interface ConnectOptions extends Identity, CallOptions {
  /** Mount options, as after `-o`. */
  options?: string | undefined;
  /** Hears what a mount would log, such as a server that does not respond. */
  log?: ((level: 'error' | 'warning' | 'info', line: string) => void) | undefined;
}

export interface OpenOptions extends CallOptions {
  flag?: string | number | undefined;
  mode?: string | number | undefined;
}

export interface WriteFileOptions extends OpenOptions {
  encoding?: BufferEncoding | null | undefined;
}

export interface StreamOptions extends CallOptions {
  start?: number | undefined;
  encoding?: BufferEncoding | undefined;
  highWaterMark?: number | undefined;
}

export interface ReadStreamOptions extends StreamOptions {
  /** The last byte to read. */
  end?: number | undefined;
}

export interface StreamOpenOptions {
  flags?: string | number | undefined;
  mode?: string | number | undefined;
}

export interface ReadStream extends Readable {
  readonly bytesRead: number;
}

/** It emits `finish` once all data is on the server's stable storage. */
export interface WriteStream extends Writable {
  readonly bytesWritten: number;
}

export interface Dirent<Name extends string | Buffer = string> {
  readonly name: Name;
  readonly parentPath: string;
  isFile(): boolean;
  isDirectory(): boolean;
  isSymbolicLink(): boolean;
  isBlockDevice(): boolean;
  isCharacterDevice(): boolean;
  isFIFO(): boolean;
  isSocket(): boolean;
}

/** A loop over it closes it. */
export interface Dir extends AsyncIterable<Dirent>, AsyncDisposable {
  readonly path: string;
  read(options?: CallOptions): Promise<Dirent | null>;
  close(): Promise<void>;
}

export interface LockOptions extends CallOptions {
  /** A read lock, which others may hold too. */
  shared?: boolean | undefined;
  start?: number | bigint | undefined;
  /** By default, and with 0, it reaches to any end of the file. */
  length?: number | bigint | undefined;
  /** With `false`, a lock in the way is EAGAIN. */
  wait?: boolean | undefined;
}

export interface Lock extends AsyncDisposable {
  /** Makes the file's data stable first. */
  unlock(options?: CallOptions): Promise<void>;
}

export type Hint =
  | 'sequential_cache'
  | 'sequential_dontcache'
  | 'random'
  | 'prefetch'
  | 'prefetch_opportunistic'
  | 'intent_to_write'
  | 'recently_used';

export interface AdviseOptions extends CallOptions {
  start?: number | bigint | undefined;
  length?: number | bigint | undefined;
}

export interface InitializeOptions extends CallOptions {
  blockSize: number | bigint;
  blocks: number | bigint;
  start?: number | bigint | undefined;
  /** What each block holds at `patternAt`. The rest of it is zeros. */
  pattern?: Data | undefined;
  patternAt?: number | bigint | undefined;
  /** Where each block holds its own number. */
  numberAt?: number | bigint | undefined;
}

export interface RangeOptions extends CallOptions {
  offset?: number | null | undefined;
  length?: number | null | undefined;
  position?: number | bigint | null | undefined;
}

type Encoded = BufferEncoding | (OpenOptions & { encoding: BufferEncoding });
type Raw = (OpenOptions & { encoding?: null | undefined }) | null;
type Content = Data | Iterable<Data> | AsyncIterable<Data>;
type Named = BufferEncoding | (CallOptions & { encoding?: BufferEncoding | null | undefined }) | null;
type NamedInBytes = 'buffer' | (CallOptions & { encoding: 'buffer' });
type Small = CallOptions & { bigint?: false | undefined };
type Big = CallOptions & { bigint: true };
type Listing = CallOptions & { recursive?: boolean | undefined };

export interface FileHandle extends AsyncDisposable {
  read<T extends NodeJS.ArrayBufferView>(
    buffer: T,
    offset?: number | null,
    length?: number | null,
    position?: number | bigint | null,
  ): Promise<{ bytesRead: number; buffer: T }>;
  read<T extends NodeJS.ArrayBufferView>(
    buffer: T,
    options: RangeOptions,
  ): Promise<{ bytesRead: number; buffer: T }>;
  read<T extends NodeJS.ArrayBufferView = Buffer>(
    options?: RangeOptions & { buffer?: T },
  ): Promise<{ bytesRead: number; buffer: T }>;
  write<T extends NodeJS.ArrayBufferView>(
    buffer: T,
    offset?: number | null,
    length?: number | null,
    position?: number | bigint | null,
  ): Promise<{ bytesWritten: number; buffer: T }>;
  write<T extends NodeJS.ArrayBufferView>(
    buffer: T,
    options: RangeOptions,
  ): Promise<{ bytesWritten: number; buffer: T }>;
  write(
    text: string,
    position?: number | bigint | null,
    encoding?: BufferEncoding | null,
  ): Promise<{ bytesWritten: number; buffer: string }>;
  readv<T extends readonly NodeJS.ArrayBufferView[]>(
    buffers: T,
    position?: number | bigint | null,
    options?: CallOptions,
  ): Promise<{ bytesRead: number; buffers: T }>;
  writev<T extends readonly NodeJS.ArrayBufferView[]>(
    buffers: T,
    position?: number | bigint | null,
    options?: CallOptions,
  ): Promise<{ bytesWritten: number; buffers: T }>;
  readFile(options?: Raw): Promise<Buffer>;
  readFile(options: Encoded): Promise<string>;
  writeFile(data: Content, options?: WriteFileOptions | BufferEncoding | null): Promise<void>;
  appendFile(data: Content, options?: WriteFileOptions | BufferEncoding | null): Promise<void>;
  createReadStream(options?: ReadStreamOptions & { autoClose?: boolean | undefined }): ReadStream;
  createWriteStream(options?: StreamOptions & { autoClose?: boolean | undefined }): WriteStream;
  stat(options?: Small): Promise<Stats>;
  stat(options: Big): Promise<BigIntStats>;
  truncate(length?: number | bigint, options?: CallOptions): Promise<void>;
  chmod(mode: string | number, options?: CallOptions): Promise<void>;
  chown(uid: number, gid: number, options?: CallOptions): Promise<void>;
  utimes(atime: Time, mtime: Time, options?: CallOptions): Promise<void>;
  sync(options?: CallOptions): Promise<void>;
  datasync(options?: CallOptions): Promise<void>;
  /** Resolves once all that was written is on the server's stable storage. */
  close(options?: CallOptions): Promise<void>;

  /** Each lock has an owner of its own, so two on one handle exclude each other as well. */
  lock(options?: LockOptions): Promise<Lock>;
  /** An empty list takes advice back. With a prefetch, it resolves once the data is here. */
  advise(hints: Hint | readonly Hint[], options?: AdviseOptions): Promise<void>;
  /** Fills a range with blocks, on the server itself where it can. */
  initialize(options: InitializeOptions): Promise<void>;
}

/** Counted since `connect`, for all users of the connection. */
export interface ConnectionStats {
  /** COMPOUNDs that were answered. */
  readonly calls: number;
  readonly bytesSent: number;
  readonly bytesReceived: number;
  readonly retransmissions: number;
  readonly reconnects: number;
  /** Waits that the server asked for. */
  readonly delays: number;
  /** Each server that was used, with the file data that went to it and came from it. The one that was named is first. */
  readonly servers: readonly {
    readonly name: string;
    readonly role: 'first' | 'data' | 'referral';
    readonly calls: number;
    readonly readBytes: number;
    readonly writtenBytes: number;
  }[];
  /** By the operation's name, such as `READ`. */
  readonly operations: Readonly<
    Record<string, { readonly count: number; readonly bytes: number; readonly errors: number }>
  >;
  readonly cache: {
    readonly hits: number;
    readonly misses: number;
    readonly cachedBytes: number;
    readonly dirtyBytes: number;
  };
}

export interface Nfs extends AsyncDisposable {
  readFile(path: Path, options?: Raw): Promise<Buffer>;
  readFile(path: Path, options: Encoded): Promise<string>;
  /** Resolves once the data is on the server's stable storage. */
  writeFile(path: Path, data: Content, options?: WriteFileOptions | BufferEncoding | null): Promise<void>;
  appendFile(path: Path, data: Content, options?: WriteFileOptions | BufferEncoding | null): Promise<void>;
  open(
    path: Path,
    flags?: string | number,
    mode?: string | number,
    options?: CallOptions,
  ): Promise<FileHandle>;
  createReadStream(
    path: Path,
    options?: (ReadStreamOptions & StreamOpenOptions) | BufferEncoding,
  ): ReadStream;
  createWriteStream(path: Path, options?: (StreamOptions & StreamOpenOptions) | BufferEncoding): WriteStream;
  copyFile(source: Path, target: Path, mode?: number, options?: CallOptions): Promise<void>;
  truncate(path: Path, length?: number | bigint, options?: CallOptions): Promise<void>;

  stat(path: Path, options?: Small): Promise<Stats>;
  stat(path: Path, options: Big): Promise<BigIntStats>;
  lstat(path: Path, options?: Small): Promise<Stats>;
  lstat(path: Path, options: Big): Promise<BigIntStats>;
  statfs(path: Path, options?: Small): Promise<StatsFs>;
  statfs(path: Path, options: Big): Promise<{ [Field in keyof StatsFs]: bigint }>;
  access(path: Path, mode?: number, options?: CallOptions): Promise<void>;
  chmod(path: Path, mode: string | number, options?: CallOptions): Promise<void>;
  chown(path: Path, uid: number, gid: number, options?: CallOptions): Promise<void>;
  lchown(path: Path, uid: number, gid: number, options?: CallOptions): Promise<void>;
  utimes(path: Path, atime: Time, mtime: Time, options?: CallOptions): Promise<void>;
  lutimes(path: Path, atime: Time, mtime: Time, options?: CallOptions): Promise<void>;

  readdir(
    path: Path,
    options: Listing & { withFileTypes: true; encoding: 'buffer' },
  ): Promise<Dirent<Buffer>[]>;
  readdir(
    path: Path,
    options: Listing & { withFileTypes: true; encoding?: BufferEncoding },
  ): Promise<Dirent[]>;
  readdir(path: Path, options: 'buffer' | (Listing & { encoding: 'buffer' })): Promise<Buffer[]>;
  readdir(
    path: Path,
    options?: BufferEncoding | (Listing & { withFileTypes?: false; encoding?: BufferEncoding | null }) | null,
  ): Promise<string[]>;
  opendir(path: Path, options?: CallOptions): Promise<Dir>;
  /** With `recursive`, it yields the first directory that it made. */
  mkdir(
    path: Path,
    options?: string | number | (Listing & { mode?: string | number | undefined }),
  ): Promise<string | undefined>;
  mkdtemp(prefix: string, options?: CallOptions): Promise<string>;
  rmdir(path: Path, options?: CallOptions): Promise<void>;
  rm(path: Path, options?: Listing & { force?: boolean | undefined }): Promise<void>;
  unlink(path: Path, options?: CallOptions): Promise<void>;
  rename(from: Path, to: Path, options?: CallOptions): Promise<void>;
  link(existing: Path, path: Path, options?: CallOptions): Promise<void>;
  /** A string in place of the options is Node's `type`, which only Windows uses. */
  symlink(target: Path, path: Path, options?: CallOptions | string | null): Promise<void>;
  readlink(path: Path, options: NamedInBytes): Promise<Buffer>;
  readlink(path: Path, options?: Named): Promise<string>;
  realpath(path: Path, options: NamedInBytes): Promise<Buffer>;
  realpath(path: Path, options?: Named): Promise<string>;

  /** The same connection for another user. Closing the result closes only the files that it opened. */
  as(identity: Identity & { uid: number }): Nfs;
  stats(): ConnectionStats;
  /** Waits for running calls, closes what is open, and ends the session. It rejects if data was lost. */
  close(options?: CallOptions): Promise<void>;
}
