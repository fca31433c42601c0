// WRITEs that a silent data server may yet run. Their bytes go to the metadata server at once, which is harmless.
// But other bytes for the same place have to wait, or the old ones could land on top of them.
import { createHash } from 'node:crypto';
import { sliceParts } from '../../base/byte-parts.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { totalLength } from '../../xdr/writer.ts';

interface Doubt {
  readonly start: bigint;
  readonly length: number;
  readonly digest: string;
  readonly fence: Promise<void>;
}

function digestOf(data: readonly Buffer[]): string {
  const hash = createHash('sha256');
  for (const part of data) hash.update(part);
  return hash.digest('base64');
}

export class DoubtfulWrites {
  private readonly files = new Map<FileHandle, Set<Doubt>>();

  private readonly holdUp: (wait: Promise<unknown>) => Promise<unknown>;

  /** Each wait goes through `holdUp`. */
  constructor(holdUp: (wait: Promise<unknown>) => Promise<unknown>) {
    this.holdUp = holdUp;
  }

  /** `fence` resolves when the write can no longer run. */
  add(file: FileHandle, start: bigint, data: readonly Buffer[], fence: Promise<void>): void {
    const doubts = this.files.get(file) ?? new Set<Doubt>();
    const doubt = { start, length: totalLength(data), digest: digestOf(data), fence };
    this.files.set(file, doubts.add(doubt));
    void fence.then(() => {
      doubts.delete(doubt);
      if (doubts.size === 0) this.files.delete(file);
    });
  }

  get any(): boolean {
    return this.files.size > 0;
  }

  has(file: FileHandle): boolean {
    return this.files.has(file);
  }

  /** What a write has to wait for, if anything. */
  beforeWrite(file: FileHandle, offset: bigint, data: readonly Buffer[]): Promise<unknown> | undefined {
    return this.fencesOf(file, ({ start, length, digest }) => {
      const at = Number(start - offset);
      if (at >= totalLength(data) || at + length <= 0) return false;
      return at < 0 || digestOf(sliceParts(data, at, at + length)) !== digest;
    });
  }

  /** The same for a truncate, or another change that the server makes to the data. */
  beforeChange(file: FileHandle): Promise<unknown> | undefined {
    return this.fencesOf(file, () => true);
  }

  private fencesOf(file: FileHandle, clashes: (doubt: Doubt) => boolean): Promise<unknown> | undefined {
    const fences = [...(this.files.get(file) ?? [])].filter(clashes).map(({ fence }) => fence);
    return fences.length > 0 ? this.holdUp(Promise.all(fences)) : undefined;
  }
}
