// Who holds which locks on one file, indexed so that no query takes a pass over all of them.
import type { ByteString } from '../../base/byte-string.ts';
import { IntervalTree, intersection, type Span } from '../../base/interval-tree.ts';
import type { Stateid } from '../../protocol/types.ts';
import type { FileLock } from '../file-system.ts';
import { type HeldRange, LockRanges } from './lock-ranges.ts';

/** One lock owner's locks on one file. Its ranges and its stateid change only through LockHolders. */
export interface LockHolder<File> {
  readonly kernelOwner: bigint;
  readonly serial: number;
  /** The lock-owner on the wire. It is never used again, so freeing its stateid races nothing. */
  readonly owner: ByteString;
  /** The open that the server's lock state hangs on. Closing any descriptor ends POSIX locks, so it outlives them. */
  readonly anchor: File;
  /** All that it locked through. Their I/O fails once the locks are lost. */
  readonly files: Set<File>;
  readonly ranges: LockRanges;
  stateid: Stateid | undefined;
  /** `local`: the server does not have the ranges, under a delegation or until recovery has run. */
  where: 'server' | 'local' | 'lost';
}

/** A lock that is in the way. Another client's has no holder here. */
export interface Conflict<File> {
  readonly lock: FileLock;
  readonly holder?: LockHolder<File> | undefined;
}

export interface LockJournal<File> {
  holder(holder: LockHolder<File>): void;
  changed(holder: LockHolder<File>, removed: readonly FileLock[], added: readonly FileLock[]): void;
}

type ByAnchor<File> = Map<File, Set<LockHolder<File>>>;

function setListed<File>(index: ByAnchor<File>, holder: LockHolder<File>, listed: boolean): void {
  const { anchor } = holder;
  const holders = index.get(anchor);
  if (listed) index.set(anchor, (holders ?? new Set<LockHolder<File>>()).add(holder));
  else if (holders?.delete(holder) && holders.size === 0) index.delete(anchor);
}

const OWNER_PREFIX = 'lock ';

/** By the kernel's lock owner. */
export class LockHolders<File> extends Map<bigint, LockHolder<File>> {
  private readonly bySerial = new Map<number, LockHolder<File>>();
  private readonly byAnchor: ByAnchor<File> = new Map();
  /** Those that have both a stateid and a range. */
  private readonly onServer: ByAnchor<File> = new Map();
  /** The ranges of all whose locks are not lost. */
  private readonly reads = new IntervalTree<HeldRange>();
  private readonly writes = new IntervalTree<HeldRange>();
  private readonly released: (range: Span) => void;
  private readonly journal: LockJournal<File> | undefined;

  /** `released` hears of bytes that have been unlocked, or turned from a write lock into a read lock. */
  constructor(released: (range: Span) => void, journal?: LockJournal<File>) {
    super();
    this.journal = journal;
    this.released = released;
  }

  add(kernelOwner: bigint, serial: number, anchor: File): LockHolder<File> {
    const holder: LockHolder<File> = {
      kernelOwner,
      serial,
      owner: `${OWNER_PREFIX}${serial}` as ByteString,
      anchor,
      files: new Set(),
      ranges: new LockRanges(serial),
      stateid: undefined,
      where: 'server',
    };
    this.set(kernelOwner, holder);
    this.bySerial.set(serial, holder);
    setListed(this.byAnchor, holder, true);
    this.journal?.holder(holder);
    return holder;
  }

  override delete(kernelOwner: bigint): boolean {
    const holder = this.get(kernelOwner);
    if (!holder) return false;
    this.withdraw(holder);
    this.bySerial.delete(holder.serial);
    setListed(this.byAnchor, holder, false);
    setListed(this.onServer, holder, false);
    this.journal?.holder(holder);
    this.journal?.changed(holder, holder.ranges.within(), []);
    return super.delete(kernelOwner);
  }

  named(owner: ByteString): LockHolder<File> | undefined {
    return this.bySerial.get(Number(owner.slice(OWNER_PREFIX.length)));
  }

  anchoredAt(file: File): LockHolder<File>[] {
    return [...(this.byAnchor.get(file) ?? [])];
  }

  stateidThrough(file: File): Stateid | undefined {
    return this.onServer.get(file)?.values().next().value?.stateid;
  }

  /** One that has a lock there, and a write lock if any has. */
  holderWithin(span: Span): LockHolder<File> | undefined {
    const lock = this.writes.findOutside(span, undefined) ?? this.reads.findOutside(span, undefined);
    return lock && this.bySerial.get(lock.group);
  }

  conflict(kernelOwner: bigint, wanted: FileLock): Conflict<File> | undefined {
    const own = this.get(kernelOwner)?.serial;
    const lock =
      this.writes.findOutside(wanted, own) ??
      (wanted.type === 'write' ? this.reads.findOutside(wanted, own) : undefined);
    return lock && { lock, holder: this.bySerial.get(lock.group) };
  }

  setStateid(holder: LockHolder<File>, stateid: Stateid | undefined): void {
    holder.stateid = stateid;
    this.relist(holder);
  }

  /** Locks or unlocks a range. */
  setRange(holder: LockHolder<File>, lock: FileLock, apart = false): void {
    const { removed, added } = holder.ranges.set(lock, apart);
    this.relist(holder);
    if (this.bySerial.has(holder.serial)) this.journal?.changed(holder, removed, added);
    if (holder.where === 'lost' || !this.bySerial.has(holder.serial)) return;
    for (const range of removed) this.indexOf(range).delete(range);
    for (const range of added) this.indexOf(range).add(range);
    if (lock.type === 'write') return;
    for (const range of removed) if (range.type !== lock.type) this.released(intersection(range, lock));
  }

  /** The holder keeps its ranges until it unlocks them, but they are in nobody's way. */
  markLost(holder: LockHolder<File>): void {
    this.withdraw(holder);
    holder.where = 'lost';
    this.journal?.holder(holder);
  }

  private withdraw(holder: LockHolder<File>): void {
    if (holder.where === 'lost') return;
    for (const range of holder.ranges.within()) {
      this.indexOf(range).delete(range);
      this.released(range);
    }
  }

  private indexOf({ type }: HeldRange): IntervalTree<HeldRange> {
    return type === 'write' ? this.writes : this.reads;
  }

  private relist(holder: LockHolder<File>): void {
    const usable = holder.stateid !== undefined && !holder.ranges.empty && this.bySerial.has(holder.serial);
    setListed(this.onServer, holder, usable);
    this.journal?.holder(holder);
  }
}
