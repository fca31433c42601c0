import { type Range, RangeMap } from './range-map.ts';

/** The ranges of one file that are in a WRITE now. A server may run calls in any order, so none overlap. */
export class WireRanges extends RangeMap<Range> {
  private waiting: (() => void)[] = [];

  /** Resolves when the next range is released. */
  change(): Promise<void> {
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  release(range: Range): void {
    this.remove(range);
    if (this.waiting.length > 0) for (const resolve of this.waiting.splice(0)) resolve();
  }
}
