// How many guesses may wait to be used. The number grows with each that is, and shrinks with each that is not.
import type { Clock } from '../../base/clock.ts';
import type { Inode } from '../inodes/inode.ts';

export interface GuessCounts {
  made: number;
  used: number;
  wasted: number;
}

/** A guess that is on its way. */
export interface Pending {
  /** The key of the credential that it went under. */
  readonly user: string;
  /** Never rejects. */
  readonly done: Promise<void>;
}

/** A guess that nobody has used for this long was wrong. */
const USED_WITHIN = 10_000;
/** So that a mount which has guessed badly finds out when it would guess well again. */
const LEAST = 2;
const SHRINKS_TO = 0.9;
/** The credit that used guesses earn, one each, and what a wasted one takes of it. */
const CREDIT = { enough: 2, most: 8, wasted: 2 };
/** Waste shows late, so only this many may wait on the strength of the credit. */
const MOST_ON_CREDIT = 16;

export class Budget {
  /** What the guesses that wait have fetched. */
  bytes = 0;
  private readonly counts: GuessCounts = { made: 0, used: 0, wasted: 0 };
  /** The oldest first. */
  private readonly waiting = new Map<Inode, { readonly madeAt: number; readonly bytes: number }>();
  private readonly clock: Clock;
  private readonly most: number;
  private limit: number;
  private credit = 0;

  constructor(clock: Clock, first: number, most: number) {
    this.clock = clock;
    this.limit = first;
    this.most = most;
  }

  /** How many more fit into this share of the limit. */
  room(share = 1): number {
    this.expire();
    return Math.floor(this.limit * share) - this.waiting.size;
  }

  /** Whether the last guesses were right often enough for one on less evidence. */
  get hasCredit(): boolean {
    this.expire();
    return this.credit >= CREDIT.enough && this.waiting.size < MOST_ON_CREDIT;
  }

  has(inode: Inode): boolean {
    return this.waiting.has(inode);
  }

  made(inode: Inode, bytes = 0): void {
    this.wasted(inode);
    this.waiting.set(inode, { madeAt: this.clock.now(), bytes });
    this.bytes += bytes;
    this.counts.made++;
  }

  /** False if no guess about it was waiting. */
  used(inode: Inode): boolean {
    if (!this.remove(inode)) return false;
    this.counts.used++;
    this.credit = Math.min(this.credit + 1, CREDIT.most);
    this.limit = Math.min(this.limit + 2, this.most);
    return true;
  }

  wasted(inode: Inode): void {
    if (!this.remove(inode)) return;
    this.counts.wasted++;
    this.credit = Math.max(this.credit - CREDIT.wasted, 0);
    this.limit = Math.max(this.limit * SHRINKS_TO, LEAST);
  }

  report(): GuessCounts {
    this.expire();
    return { ...this.counts };
  }

  private remove(inode: Inode): boolean {
    this.bytes -= this.waiting.get(inode)?.bytes ?? 0;
    return this.waiting.delete(inode);
  }

  private expire(): void {
    const due = this.clock.now() - USED_WITHIN;
    for (const [inode, { madeAt }] of this.waiting) {
      if (madeAt > due) return;
      this.wasted(inode);
    }
  }
}
