// What the file system sees of the page cache. `Who` is its token for whose rights an I/O uses.
import type { Advice } from '../base/advice.ts';
import type { Advised } from './advice-map.ts';
import type { Range } from './range-map.ts';

export type Urgency = 'normal' | 'bulk' | 'idle';

export interface Written {
  readonly count: number;
  /** Whether it is on stable storage already. If not, `verifier` must match the commit's. */
  readonly stable: boolean;
  readonly verifier: string;
}

export interface RangeData {
  readonly offset: bigint;
  readonly data: readonly Buffer[];
  readonly advice: Advice;
}

/** The advice of the mount or of a rule, which holds wherever none was given for the file itself. */
export interface Inherited {
  readonly advice: Advice;
  readonly byRule: boolean;
}

/** The I/O of one file. Reads and writes may be short. Buffers are free again once a call settles. */
export interface FileIo<Who> {
  /** The most bytes of one read and of one write. */
  readonly readSize: number;
  readonly writeSize: number;
  /** How many servers share its data, if not one. */
  readonly links?: number | undefined;
  /** The file's size as programs see it, unwritten data included. */
  size(): bigint;
  read(
    who: Who,
    offset: bigint,
    into: Buffer,
    advice: Advice,
    urgency: Urgency,
  ): Promise<{ count: number; eof: boolean }>;
  write(
    who: Who,
    offset: bigint,
    data: readonly Buffer[],
    stable: boolean,
    advice: Advice,
    urgency: Urgency,
  ): Promise<Written>;
  /** How many ranges `writeRanges` takes. */
  readonly mostRanges: number;
  /**
   * Unstable writes in one call, which may `commit` them too. Yields the verifiers that a commit has yet to
   * match, or `undefined` if the ranges must be written singly.
   */
  writeRanges(
    who: Who,
    ranges: readonly RangeData[],
    commit: boolean,
    urgency: Urgency,
  ): Promise<readonly string[] | undefined>;
  /** For the writes that had `verifiers`. Yields the one that still holds, or all that do where several servers took data. */
  commit(who: Who, verifiers: readonly string[]): Promise<string | readonly string[]>;
  /** Advice that the cache came to by itself, for the server to hear. */
  advise(who: Who, offset: bigint, length: bigint, advice: Advice): void;
  /** Written data could not be stored and was dropped. */
  writeFailed(error: unknown, who: Who, range: Range): void;
}

/** Gets the data of a read, once. The parts are valid only during the call. */
export type Deliver = (parts: readonly Buffer[]) => void;

/** One open file's reads, which have a pattern of their own. */
export interface Reader {
  /** Short only at `size()`; what the server lacks below that reads as zeros. A hit returns no promise. */
  read(offset: bigint, length: number, deliver: Deliver): Promise<void> | undefined;
  /** Stops its read-ahead; resolves when none of its I/O is in flight. */
  close(): Promise<void>;
}

export interface CachedFile<Who> {
  reader(who: Who): Reader;
  /** Copies `data` in. It returns a promise only if it has to wait for room; `data` is on loan until then. */
  write(who: Who, offset: bigint, data: Buffer): Promise<void> | undefined;
  /** O_DIRECT: from the server, after flushing, and not kept. */
  readDirect(who: Who, offset: bigint, length: number, deliver: Deliver): Promise<void>;
  /** O_DIRECT: stable when it resolves, and what was cached of the range is dropped. */
  writeDirect(who: Who, offset: bigint, data: Buffer): Promise<void>;
  /**
   * Resolves when all that was written before the call is stable, or was reported to `writeFailed`.
   * When one write can carry all of it, that is a single stable write and no commit.
   * Such a write, and no other, goes `through` that way to the server.
   */
  flush(through?: FileIo<Who>): Promise<void>;
  /** Whether any written data is not stable yet. */
  readonly unflushed: boolean;
  /** Whether `flush` would now be that single stable write. */
  readonly flushIsOneWrite: boolean;
  /** Drops clean data, of a range or all, and the results of reads in flight. Unflushed data stays. */
  invalidate(offset?: bigint, length?: bigint): void;
  /** Offers bytes that were read elsewhere. It is ignored where it would cover other data, or has no room. */
  fill(offset: bigint, data: Buffer): void;
  /** Whether any data is cached. */
  readonly empty: boolean;
  /** Sets the advice of a range; a length of 0 reaches to any end. `who` is needed to prefetch. */
  advise(who: Who | undefined, offset: bigint, length: bigint, advice: Advice): Promise<void>;
  inherit(inherited: Inherited): void;
  adviceAt(offset: bigint): Advice;
  /** The ranges for which `advise` has set any. */
  readonly givenAdvice: readonly Advised[];
  /** Starts to fetch what was cached under `recently_used` when all was dropped. `who` must outlast any close. */
  refetch(who: () => Who): void;
  readonly refetchDue: boolean;
  /** Whether a cache above that reads ahead by its own guess would fetch what the advice rules out. */
  readonly limitsReadAhead: boolean;
  /** The file is gone or forgotten: drops everything, unflushed data too. */
  discard(): void;
}
