// Brings back what was cached under `recently_used` when a file's data had to be dropped.
import type { Timer } from '../base/clock.ts';
import { RECENTLY_USED } from './advice-map.ts';
import { prefetch } from './prefetch.ts';
import { greater, lesser, type Range } from './range-map.ts';
import type { FileParts } from './resources.ts';

/** Ranges this close are fetched as one. */
const LONGEST_GAP = 128n * 1024n;
const MOST_RANGES = 4096;
/** More could not be kept. */
const LARGEST_SHARE = 3 / 4;
/** A file that is dropped over and over is being fetched for at most a tenth of the time. */
const REST_FACTOR = 9;

/** The ranges under `recently_used` that have data now. */
export function keptRanges<Who>({ advice, extents }: FileParts<Who>): Range[] {
  return advice.ranges
    .filter((advised) => advised.advice & RECENTLY_USED)
    .flatMap((advised) =>
      extents
        .within(advised.start, advised.end)
        .map(({ start, end }) => ({ start: greater(start, advised.start), end: lesser(end, advised.end) })),
    );
}

export class Refetch<Who> {
  private readonly file: FileParts<Who>;
  private wanted: readonly Range[] = [];
  private running = false;
  /** Who asked while a fetch was running. */
  private next: (() => Who) | undefined;
  private restUntil = 0;
  private timer: Timer | undefined;

  constructor(file: FileParts<Who>) {
    this.file = file;
  }

  /** A fetch under way ends here, since what it has brought is being dropped too. */
  add(ranges: readonly Range[]): void {
    const joined: Range[] = [];
    for (const range of [...this.wanted, ...ranges].sort((a, b) => Number(a.start - b.start))) {
      const last = joined.at(-1);
      if (last === undefined || range.start - last.end > LONGEST_GAP) joined.push(range);
      else joined[joined.length - 1] = { start: last.start, end: greater(last.end, range.end) };
    }
    this.wanted = joined.slice(0, MOST_RANGES);
  }

  /** Whether data waits for a `start`. */
  get due(): boolean {
    return this.wanted.length > 0 && !this.running && this.timer === undefined;
  }

  start(who: () => Who): void {
    if (this.running) this.next = who;
    if (!this.due) return;
    const { clock } = this.file.resources;
    if (clock.now() >= this.restUntil) return void this.run(who());
    this.timer = clock.after(this.restUntil - clock.now(), () => {
      this.timer = undefined;
      void this.run(who());
    });
  }

  cancel(): void {
    this.wanted = [];
    this.timer?.cancel();
    this.timer = undefined;
  }

  private async run(who: Who): Promise<void> {
    const { file, wanted } = this;
    const { clock, pool } = file.resources;
    const began = clock.now();
    const current = (): boolean => this.wanted === wanted;
    this.running = true;
    await prefetch(file, who, wanted, 'bulk', current, pool.capacity * LARGEST_SHARE);
    this.running = false;
    if (current()) this.cancel();
    this.restUntil = clock.now() + REST_FACTOR * (clock.now() - began);
    const { next } = this;
    this.next = undefined;
    if (next) this.start(next);
  }
}
