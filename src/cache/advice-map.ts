import { type Advice, adviceOf } from '../base/advice.ts';
import { RemedyError } from '../base/errors.ts';
import { greater, lesser, NO_END, type Range } from './range-map.ts';

export const SEQUENTIAL_CACHE = adviceOf('sequential_cache');
export const DONTCACHE = adviceOf('sequential_dontcache');
export const RANDOM = adviceOf('random');
export const PREFETCH = adviceOf('prefetch');
export const INTENT_TO_WRITE = adviceOf('intent_to_write');
export const RECENTLY_USED = adviceOf('recently_used');
export const ANY_SEQUENTIAL = SEQUENTIAL_CACHE | DONTCACHE;
export const ANY_PREFETCH = adviceOf('prefetch', 'prefetch_opportunistic');

const MOST_RANGES = 1024;

export interface Advised extends Range {
  readonly advice: Advice;
}

/** The advice for every byte of a file. A value: a change yields a new map. */
export class AdviceMap {
  static readonly NONE: AdviceMap = new AdviceMap([{ start: 0n, end: NO_END, advice: 0 }]);
  /** In order and without gaps. */
  readonly ranges: readonly Advised[];

  private constructor(ranges: readonly Advised[]) {
    this.ranges = ranges;
  }

  rangeAt(offset: bigint): Advised {
    let low = 0;
    let high = this.ranges.length - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.ranges[middle] as Advised).end > offset) high = middle;
      else low = middle + 1;
    }
    return this.ranges[low] as Advised;
  }

  /** What a READ or WRITE at `offset` carries. A prefetch is an order given once, so it is left out. */
  standingAt(offset: bigint): Advice {
    return this.rangeAt(offset).advice & ~ANY_PREFETCH;
  }

  /** A prefetch alone leaves the other hints of the range in force, as POSIX_FADV_WILLNEED does. */
  with(start: bigint, end: bigint, advice: Advice): AdviceMap {
    const kept = advice !== 0 && (advice & ~ANY_PREFETCH) === 0 ? ~ANY_PREFETCH : 0;
    const change = (before: Advice): Advice => (before & kept) | advice;
    let map = this.changed(start, end, change);
    if (map.ranges.length > MOST_RANGES) {
      map = map.mapped((before) => before & ~ANY_PREFETCH);
    }
    if (map.ranges.length > MOST_RANGES) {
      throw new RemedyError(
        'ENOSPC',
        `the file has advice for ${MOST_RANGES} ranges already`,
        'advise larger ranges, or the whole file to start afresh',
      );
    }
    return map;
  }

  mapped(change: (before: Advice) => Advice): AdviceMap {
    return this.changed(0n, NO_END, change);
  }

  private changed(start: bigint, end: bigint, change: (before: Advice) => Advice): AdviceMap {
    const ranges: Advised[] = [];
    const append = (from: bigint, to: bigint, advice: Advice): void => {
      if (from >= to) return;
      const joined = ranges.at(-1)?.advice === advice ? ranges.pop() : undefined;
      ranges.push({ start: joined?.start ?? from, end: to, advice });
    };
    for (const range of this.ranges) {
      append(range.start, lesser(range.end, start), range.advice);
      append(greater(range.start, start), lesser(range.end, end), change(range.advice));
      append(greater(range.start, end), range.end, range.advice);
    }
    return new AdviceMap(ranges);
  }
}
