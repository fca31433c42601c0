// Who holds which locks on one file, indexed so that no question takes a pass over all of them.
import type { ByteString } from '../../base/byte-string.ts';
import { IntervalTree, intersection, type Span } from '../../base/interval-tree.ts';
import type { Stateid } from '../../protocol/types.ts';
import type { FileLock } from '../file-system.ts';
import type { OpenFile } from '../state/open-request.ts';
import { type HeldRange, LockRanges } from './lock-ranges.ts';

/** One lock owner's locks on one file. Its ranges and its stateid change only through LockHolders. */
export interface LockHolder {
  readonly kernelOwner: bigint;
  readonly serial: number;
  /** The lock-owner on the wire. It is never used again, so freeing its stateid races nothing. */
  readonly owner: ByteString;
  /** The open that the server's lock state hangs on. Closing any descriptor ends POSIX locks, so it outlives them. */
  readonly carrier: OpenFile;
  /** All that it locked through. Their I/O fails once the locks are lost. */
  readonly files: Set<OpenFile>;
  readonly ranges: LockRanges;
  stateid: Stateid | undefined;
  /** `local`: the server does not have the ranges, under a delegation or until recovery has run. */
  where: 'server' | 'local' | 'lost';
}

/** A lock that is in the way. Another client's has no holder here. */
export interface Conflict {
  readonly lock: FileLock;
  readonly holder?: LockHolder | undefined;
}

type ByCarrier = Map<OpenFile, Set<LockHolder>>;

function setListed(index: ByCarrier, holder: LockHolder, listed: boolean): void {
  const { carrier } = holder;
  const holders = index.get(carrier);
  if (listed) index.set(carrier, (holders ?? new Set<LockHolder>()).add(holder));
  else if (holders?.delete(holder) && holders.size === 0) index.delete(carrier);
}

const OWNER_PREFIX = 'lock ';

/** By the kernel's lock owner. */
export class LockHolders extends Map<bigint, LockHolder> {
  private readonly bySerial = new Map<number, LockHolder>();
  private readonly byCarrier: ByCarrier = new Map();
  /** Those that have both a stateid and a range. */
  private readonly onServer: ByCarrier = new Map();
  /** The ranges of all whose locks are not lost. */
  private readonly reads = new IntervalTree<HeldRange>();
  private readonly writes = new IntervalTree<HeldRange>();
  private readonly released: (range: Span) => void;

  /** `released` hears of bytes that have been unlocked, or turned from a write lock into a read lock. */
  constructor(released: (range: Span) => void) {
    super();
    this.released = released;
  }

  add(kernelOwner: bigint, serial: number, carrier: OpenFile): LockHolder {
    const holder: LockHolder = {
      kernelOwner,
      serial,
      owner: `${OWNER_PREFIX}${serial}` as ByteString,
      carrier,
      files: new Set(),
      ranges: new LockRanges(serial),
      stateid: undefined,
      where: 'server',
    };
    this.set(kernelOwner, holder);
    this.bySerial.set(serial, holder);
    setListed(this.byCarrier, holder, true);
    return holder;
  }

  override delete(kernelOwner: bigint): boolean {
    const holder = this.get(kernelOwner);
    if (!holder) return false;
    this.withdraw(holder);
    this.bySerial.delete(holder.serial);
    setListed(this.byCarrier, holder, false);
    setListed(this.onServer, holder, false);
    return super.delete(kernelOwner);
  }

  named(owner: ByteString): LockHolder | undefined {
    return this.bySerial.get(Number(owner.slice(OWNER_PREFIX.length)));
  }

  carriedBy(file: OpenFile): LockHolder[] {
    return [...(this.byCarrier.get(file) ?? [])];
  }

  stateidThrough(file: OpenFile): Stateid | undefined {
    return this.onServer.get(file)?.values().next().value?.stateid;
  }

  conflict(kernelOwner: bigint, wanted: FileLock): Conflict | undefined {
    const own = this.get(kernelOwner)?.serial;
    const lock =
      this.writes.findOutside(wanted, own) ??
      (wanted.type === 'write' ? this.reads.findOutside(wanted, own) : undefined);
    return lock && { lock, holder: this.bySerial.get(lock.group) };
  }

  setStateid(holder: LockHolder, stateid: Stateid | undefined): void {
    holder.stateid = stateid;
    this.relist(holder);
  }

  /** Locks or unlocks a range. */
  setRange(holder: LockHolder, lock: FileLock): void {
    const { removed, added } = holder.ranges.set(lock);
    this.relist(holder);
    if (holder.where === 'lost' || !this.bySerial.has(holder.serial)) return;
    for (const range of removed) this.indexOf(range).delete(range);
    for (const range of added) this.indexOf(range).add(range);
    if (lock.type === 'write') return;
    for (const range of removed) if (range.type !== lock.type) this.released(intersection(range, lock));
  }

  /** The holder keeps its ranges until it unlocks them, but they are in nobody's way. */
  markLost(holder: LockHolder): void {
    this.withdraw(holder);
    holder.where = 'lost';
  }

  private withdraw(holder: LockHolder): void {
    if (holder.where === 'lost') return;
    for (const range of holder.ranges.within()) {
      this.indexOf(range).delete(range);
      this.released(range);
    }
  }

  private indexOf({ type }: HeldRange): IntervalTree<HeldRange> {
    return type === 'write' ? this.writes : this.reads;
  }

  private relist(holder: LockHolder): void {
    const usable = holder.stateid !== undefined && !holder.ranges.empty && this.bySerial.has(holder.serial);
    setListed(this.onServer, holder, usable);
  }
}
