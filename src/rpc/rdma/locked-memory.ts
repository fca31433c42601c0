// Registered memory is locked, and counts against RLIMIT_MEMLOCK for the whole process. One half of
// the allowance is for connections' message buffers and the other for the chunks of calls in
// flight, so that neither can starve the other.
import { RemedyError } from '../../base/errors.ts';

const MIB = 1024 * 1024;
/** Half of it holds a call and a reply of a little over 1 MiB each. */
const LEAST_ALLOWANCE = 5 * MIB;
const MOST_FOR_CHUNKS = 64 * MIB;
const MOST_FOR_MESSAGES = 64 * MIB;
/** Of the half for chunks. The rest of the least allowance still holds the longest call and reply. */
const SHARE_KEPT = 1 / 8;

export const RAISE_THE_LIMIT = 'raise it with "ulimit -l", LimitMEMLOCK= or memlock in limits.conf';

export interface MemoryClaim {
  /** Gives the memory back, or stops waiting for it. */
  release(): void;
}

interface QueuedClaim extends MemoryClaim {
  readonly bytes: number;
  readonly start: () => void;
}

export class LockedMemory {
  private readonly limit: number;
  private readonly pageSize: number;
  private forMessages = 0;
  private readonly chunkRoom: number;
  private forChunks = 0;
  private kept = 0;
  private readonly waiting: Set<QueuedClaim> = new Set();
  private readonly granted: Set<QueuedClaim> = new Set();
  private granting = false;

  constructor(limit: number, pageSize: number) {
    this.limit = limit;
    this.pageSize = pageSize;
    this.chunkRoom = Math.min(limit / 2, MOST_FOR_CHUNKS);
  }

  /** For the message buffers of one connection. Throws a RemedyError if there is no room. */
  reserve(length: number): MemoryClaim {
    let bytes = this.locked(length);
    const needed = Math.max(LEAST_ALLOWANCE, 2 * (this.forMessages + bytes));
    if (needed > this.limit) {
      const [has, needs] = [Math.floor(this.limit / 1024), Math.ceil(needed / 1024)];
      const cause = `the locked-memory limit is ${has} KiB and RDMA needs at least ${needs} KiB`;
      throw new RemedyError('ENOMEM', cause, RAISE_THE_LIMIT);
    }
    if (this.forMessages + bytes > MOST_FOR_MESSAGES) {
      throw new RemedyError('ENOMEM', 'there are too many RDMA connections', 'use fewer');
    }
    this.forMessages += bytes;
    return {
      release: (): void => {
        this.forMessages -= bytes;
        bytes = 0;
      },
    };
  }

  /** For a buffer that a connection keeps for its small chunks. `undefined` if there is no room now. */
  keep(length: number): MemoryClaim | undefined {
    let bytes = this.locked(length);
    const kept = this.kept + bytes;
    if (kept > this.chunkRoom * SHARE_KEPT || kept + this.forChunks > this.chunkRoom) return undefined;
    this.kept = kept;
    return {
      release: (): void => {
        this.kept -= bytes;
        bytes = 0;
        this.grant();
      },
    };
  }

  /** Calls `start`, at once or in its turn, when regions of these lengths may be registered. */
  claim(lengths: readonly number[], start: (claim: MemoryClaim) => void): MemoryClaim {
    const waiter: QueuedClaim = {
      bytes: lengths.reduce((sum, length) => sum + this.locked(length), 0),
      start: (): void => start(waiter),
      release: (): void => {
        this.waiting.delete(waiter);
        if (this.granted.delete(waiter)) this.forChunks -= waiter.bytes;
        this.grant();
      },
    };
    this.waiting.add(waiter);
    this.grant();
    return waiter;
  }

  /** Whole pages are locked, and a buffer may begin and end within one. */
  private locked(length: number): number {
    return (Math.ceil(length / this.pageSize) + 1) * this.pageSize;
  }

  private grant(): void {
    if (this.granting) return;
    this.granting = true;
    for (const waiter of this.waiting) {
      // One that could never fit goes alone, and the device decides.
      if (this.forChunks > 0 && this.kept + this.forChunks + waiter.bytes > this.chunkRoom) break;
      this.waiting.delete(waiter);
      this.granted.add(waiter);
      this.forChunks += waiter.bytes;
      waiter.start();
    }
    this.granting = false;
  }
}
