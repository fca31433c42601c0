// Lock owners and their ranges. Each range has its own record, so that a lock's cost does not grow with their number.
import type { Stateid } from '../../protocol/types.ts';
import type { Mount } from '../../vfs/calls/mount.ts';
import type { FileLock } from '../../vfs/file-system.ts';
import type { OpenFile } from '../../vfs/inodes/inode.ts';
import type { LockHolder, LockJournal } from '../../vfs/locks/lock-holders.ts';
import { newest } from '../../vfs/state/open-request.ts';
import { type Journal, Kind, Ledger, Table } from '../journal/journal.ts';

type Holder = LockHolder<OpenFile>;
type HolderRow = readonly [
  serial: number,
  kernelOwner: bigint,
  anchor: number,
  files: number[],
  stateid: Stateid['other'] | undefined,
  where: Holder['where'],
  wholeLocks: boolean,
];
type RangeRow = readonly [serial: number, write: boolean, start: bigint, end: bigint, pid: number];

export class LockFacts implements LockJournal<OpenFile> {
  private readonly holders: Table<Holder, HolderRow>;
  private readonly ranges: Ledger<FileLock, RangeRow>;

  constructor(journal: Journal) {
    this.ranges = new Ledger(journal, Kind.range);
    this.holders = new Table(journal, Kind.holder, (holder) => {
      const { serial, kernelOwner, anchor, files, stateid, where } = holder;
      if (anchor.state.locks?.holders.get(kernelOwner) !== holder) return undefined;
      const handles = [...files].map(({ handle }) => handle);
      return [
        serial,
        kernelOwner,
        anchor.handle,
        handles,
        stateid?.other,
        where,
        anchor.inode.server.wholeLocks,
      ];
    });
  }

  holder(holder: Holder): void {
    this.holders.note(holder);
  }

  changed({ serial }: Holder, removed: readonly FileLock[], added: readonly FileLock[]): void {
    for (const range of removed) this.ranges.drop(range);
    for (const range of added)
      this.ranges.put(range, [serial, range.type === 'write', range.start, range.end, range.pid]);
  }

  restore({ files, inodes }: Mount): void {
    const ranges = new Map<number, FileLock[]>();
    for (const [serial, write, start, end, pid] of this.ranges.inherit()) {
      const lock: FileLock = { type: write ? 'write' : 'read', start, end, pid };
      ranges.get(serial)?.push(lock) ?? ranges.set(serial, [lock]);
    }
    // The ranges of a lost holder may overlap those of others, so they leave the index before those enter it.
    const rows = this.holders.inherit().sort((a, b) => Number(b[5] === 'lost') - Number(a[5] === 'lost'));
    for (const [serial, kernelOwner, handle, handles, other, where, wholeLocks] of rows) {
      const anchor = files.get(handle);
      if (!anchor) continue;
      const { holders } = anchor.state.lockTable();
      const holder = holders.add(kernelOwner, serial, anchor);
      inodes.handleInUse(serial);
      anchor.inode.server.wholeLocks = wholeLocks;
      for (const file of handles.flatMap((each) => files.get(each) ?? [])) holder.files.add(file);
      holders.setStateid(holder, other && newest({ seqid: 0, other }));
      for (const lock of ranges.get(serial) ?? []) holders.setRange(holder, lock, wholeLocks);
      if (holder.files.size === 0 && !holder.ranges.empty) holder.files.add(anchor);
      if (where !== 'lost') holder.where = where;
      else {
        holders.markLost(holder);
        for (const file of holder.files) file.lostLocks++;
      }
    }
  }
}
