// The change attribute (RFC 8881 section 5.8.1.4). It follows ctime, so it also sees what is done
// straight in the directory. Two changes can share one tick of ctime; those are counted here.
import type { BigIntStats } from 'node:fs';
import type { ChangeInfo } from '../../protocol/types.ts';
import { LIMITS } from '../limits.ts';
import type { ExportFile, FileKey } from './export-file.ts';

/** More than one tick of ctime can count, so no value comes back once the counts are forgotten. */
const EPOCH_STEP = 1n << 24n;

export class Changes {
  private readonly counted = new Map<FileKey, bigint>();
  private offset: bigint;

  constructor(starts: number) {
    this.offset = BigInt(starts) * EPOCH_STEP;
  }

  of(file: ExportFile, stats: BigIntStats = file.stat()): bigint {
    const fromTime = stats.ctimeNs + this.offset;
    const counted = this.counted.get(file.key) ?? 0n;
    return counted > fromTime ? counted : fromTime;
  }

  unchanged(file: ExportFile): ChangeInfo {
    const before = this.of(file);
    return { atomic: true, before, after: before };
  }

  /** Runs something that changes the file. The attribute moves even if it fails half way. */
  during(file: ExportFile, change: () => void): ChangeInfo {
    const info = this.unchanged(file);
    try {
      change();
    } catch (error) {
      this.movePast(file, info.before);
      throw error;
    }
    return { ...info, after: this.movePast(file, info.before) };
  }

  movePast(file: ExportFile, before: bigint): bigint {
    if (this.counted.size >= LIMITS.states) {
      this.counted.clear();
      this.offset += EPOCH_STEP;
    }
    const fromTime = file.stat().ctimeNs + this.offset;
    if (fromTime > before) {
      this.counted.delete(file.key);
      return fromTime;
    }
    this.counted.set(file.key, before + 1n);
    return before + 1n;
  }
}
