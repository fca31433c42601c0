// Whether what is cached of one inode may be believed. Only the events below change that.
import type { Clock } from '../../base/clock.ts';

/** Taken before a call is sent: its reply shows the server at this moment or later. */
export interface Stamp {
  readonly order: number;
  readonly time: number;
}

/** What a reply's attributes showed: no change, one that a query found, or the call's own. */
export type Finding = 'same' | 'moved' | 'own';

/** Orders calls and events, which the clock cannot do within one tick. */
let order = 0;

export function stamp(clock: Clock): Stamp {
  return { order: ++order, time: clock.now() };
}

export class Freshness {
  /** When the call that last showed the attributes was sent; -Infinity while they are in doubt. */
  private checked = -Infinity;
  private trustedFor = 0;
  /** The orders of the last attributes to arrive, of the last change that we know of, and of the last to rights. */
  private settledAt = 0;
  private changedAt = 0;
  /** The order of the latest call whose attributes were taken. */
  private askedAt = 0;
  private rightsChangedAt = 0;
  private changesInFlight = 0;
  /** A change of ours has ended without showing the attributes that it left. */
  private changeExpected = false;
  private dataDoubted = false;
  private nameDoubted = false;

  get checkedAt(): number {
    return this.checked;
  }

  get lifetime(): number {
    return this.trustedFor;
  }

  get inDoubt(): boolean {
    return this.checked === -Infinity;
  }

  get changing(): boolean {
    return this.changesInFlight > 0;
  }

  /** Whether a new change attribute would be our own doing. */
  get expectsChange(): boolean {
    return this.changing || this.changeExpected;
  }

  /** Whether a change of ours may have hidden another client's, so that the next open cannot trust the data. */
  get unverified(): boolean {
    return this.dataDoubted;
  }

  /** Whether it has changed since its name was looked up, perhaps by losing that. */
  get nameInDoubt(): boolean {
    return this.nameDoubted;
  }

  /** Whether other attributes have arrived since this call was sent. */
  overlaps(sent: Stamp): boolean {
    return sent.order < this.settledAt;
  }

  /** Whether the attributes come from a call that was sent after this one. */
  askedAfter(sent: Stamp): boolean {
    return sent.order < this.askedAt;
  }

  /** Whether this call may not show a change that we know of. */
  overtook(sent: Stamp): boolean {
    return sent.order < this.changedAt;
  }

  rightsOvertook(sent: Stamp): boolean {
    return sent.order < this.rightsChangedAt;
  }

  /** The lifetime doubles from `least` to `most` while nothing changes, as nfs(5) describes. */
  attributesArrived(sent: Stamp, finding: Finding, least: number, most: number, renews = true): void {
    const overtaken = this.overtook(sent);
    this.settledAt = ++order;
    this.askedAt = Math.max(this.askedAt, sent.order);
    if (finding === 'own') this.changedAt = this.settledAt;
    if (!overtaken && !this.changing) this.changeExpected = false;
    if (finding !== 'same') this.trustedFor = least;
    else if (sent.time >= this.checked + this.trustedFor)
      this.trustedFor = Math.min(this.trustedFor * 2, most);
    if (!overtaken && renews) this.checked = Math.max(this.checked, sent.time);
  }

  /** The next use of the attributes asks the server. */
  expire(): void {
    this.checked = -Infinity;
    this.changed();
  }

  /** Replies to the calls that are now in flight renew nothing. */
  changed(): void {
    this.changedAt = ++order;
  }

  /** The change attribute came from a directory change's own result. */
  directoryChanged(): void {
    this.settledAt = this.changedAt = ++order;
  }

  rightsChanged(sent: Stamp): void {
    this.rightsChangedAt = Math.max(this.rightsChangedAt, sent.order);
  }

  changeBegan(): void {
    this.changesInFlight++;
  }

  /** With `reachedServer`, the next new change attribute is put down to it. */
  changeEnded(reachedServer: boolean): void {
    this.changesInFlight--;
    this.changeExpected ||= reachedServer;
  }

  /** Our change moves the change attribute, and so hides any that another client made around it. */
  mayHideChange(): void {
    this.dataDoubted = this.nameDoubted = true;
  }

  changedElsewhere(): void {
    this.nameDoubted = true;
  }

  /** A change of ours whose attributes are yet to come can still hide another's. */
  dataDropped(): void {
    this.dataDoubted &&= this.expectsChange;
  }

  nameConfirmed(): void {
    this.nameDoubted = false;
  }
}
