// Who hears that the server refused data after write(2) had accepted it.
import type { ErrnoError } from '../../base/errors.ts';

/** The refusals of one file. They are counted, so that each descriptor hears of each. */
export class WriteErrors {
  count = 0;
  latest: ErrnoError | undefined = undefined;
  /** How many some fsync or close has reported. */
  reported = 0;

  add(error: ErrnoError): void {
    this.count++;
    this.latest = error;
  }

  /** Throws if data was refused since `count` had this value. */
  throwIfAfter(count: number): void {
    if (this.latest && this.count > count) throw this.latest;
  }
}

/**
 * One open file description's place among its file's refusals. Only fsync uses one up. The kernel
 * turns a failure in the middle of a split write into a short count, so a write's reply proves nothing.
 */
export class WriteErrorCursor {
  private readonly errors: WriteErrors;
  private atWrite: number;
  private atClose: number;
  private atFsync: number;
  private atSyncedWrite = 0;
  /** The threads whose next FSYNC ends a write. */
  private syncingThreads: Set<number> | undefined = undefined;

  constructor(errors: WriteErrors) {
    this.errors = errors;
    this.atWrite = this.atClose = errors.count;
    // As on a local disk, fsync also reports a loss from before the open that nobody has heard of.
    this.atFsync = errors.reported;
  }

  /** How many refusals its writes, closes and fsyncs have heard of. */
  get place(): readonly number[] {
    return [this.atWrite, this.atClose, this.atFsync, this.atSyncedWrite];
  }

  set place([atWrite = 0, atClose = 0, atFsync = 0, atSyncedWrite = 0]: readonly number[]) {
    Object.assign(this, { atWrite, atClose, atFsync, atSyncedWrite });
  }

  /** Whether close would fail. */
  get pending(): boolean {
    return this.errors.count > this.atClose;
  }

  /** Fails one write, so that a long stream stops early. */
  reportToWrite(): void {
    const before = this.atWrite;
    this.atWrite = this.errors.count;
    this.errors.throwIfAfter(before);
  }

  /** Every close reports it: the first may be a child's, which inherited the descriptor and ignores errors. */
  reportToClose(): void {
    if (this.pending) this.errors.reported = this.errors.count;
    this.errors.throwIfAfter(this.atClose);
  }

  /** The kernel ends a write with O_DSYNC by an FSYNC of its own, which is not the program's fsync. */
  expectSync(thread: number): void {
    this.syncingThreads ??= new Set();
    this.syncingThreads.add(thread);
  }

  /** Of two fsyncs that overlap, both report what `flush` lost. */
  async reportToFsync(flush: Promise<void>, thread: number): Promise<void> {
    const endsWrite = this.syncingThreads?.delete(thread);
    const before = Math.max(this.atFsync, endsWrite ? this.atSyncedWrite : 0);
    await flush;
    if (endsWrite) this.atWrite = this.atSyncedWrite = this.errors.count;
    else this.acknowledge();
    this.errors.throwIfAfter(before);
  }

  acknowledge(): void {
    this.atWrite = this.atClose = this.atFsync = this.errors.reported = this.errors.count;
  }
}
