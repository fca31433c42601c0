// Unflushed data. The cache's memory lies in the arena, so a record only says where each extent is.
import type { Extent } from '../../cache/file-extents.ts';
import { greater } from '../../cache/range-map.ts';
import type { DataJournal } from '../../cache/segment-pool.ts';
import type { Mount } from '../../vfs/calls/mount.ts';
import type { OpenFile } from '../../vfs/inodes/inode.ts';
import { BULK_START, CHUNK } from '../journal/heap.ts';
import { type Journal, Kind, Table } from '../journal/journal.ts';

export type ExtentRow = readonly [handle: number, start: bigint, length: number, address: number];

const PAGE = 65536;

export class DirtyData implements DataJournal {
  private readonly journal: Journal;
  private readonly extents: Table<Extent, ExtentRow>;
  /** By address, the huge pages of the cache that are present. */
  private readonly present = new Set<number>();

  constructor(journal: Journal) {
    this.journal = journal;
    this.extents = new Table(journal, Kind.extent, ({ state, start, end, segment, at }) => {
      if (state.kind !== 'dirty' && state.kind !== 'sent') return undefined;
      const { handle } = (state as { who?: unknown }).who as OpenFile;
      return [handle, start, Number(end - start), journal.addressOf(segment.memory) + at];
    });
  }

  allocate(bytes: number): Buffer {
    return this.journal.allocate(bytes);
  }

  release(slab: Buffer): void {
    this.journal.commit();
    this.journal.release(slab);
    const address = this.journal.addressOf(slab);
    for (let at = 0; at < slab.length; at += CHUNK) this.present.delete(address + at);
  }

  reusing(segment: Buffer, slab: Buffer): void {
    const { journal, present } = this;
    // No record may still point there.
    journal.commit();
    const at = segment.byteOffset - (segment.byteOffset % CHUNK);
    const address = journal.addressOf(slab) + at;
    if (present.has(address)) return;
    present.add(address);
    journal.heap.arena.populate(slab.subarray(at, at + CHUNK), true);
  }

  changed(extent: Extent): void {
    this.extents.note(extent);
  }

  /**
   * Writes all that the last daemon had not flushed into the new cache. Resolves when there was room for it.
   * `spared` are other places in the old memory that are still needed.
   */
  async restore({ files, log }: Mount, spared: readonly (readonly [number, number])[]): Promise<void> {
    const { journal } = this;
    const { arena } = journal.heap;
    const all = journal.take<ExtentRow>(Kind.extent).sort((a, b) => a.row[3] - b.row[3]);
    const found = all.filter(({ row }) => files.has(row[0]));
    // A close flushes all that has returned, so these writes never did: their writer was killed as they waited.
    for (const { row, block } of all) if (!files.has(row[0])) journal.heap.remove(block);
    if (found.length < all.length) log.warning('dropped an unfinished write of a program that was killed');
    journal.commit();
    const erase = (start: number, end: number): void => {
      const first = Math.ceil(start / PAGE) * PAGE;
      arena.erase(first, Math.floor(end / PAGE) * PAGE - first);
    };
    const needed = [...spared, ...found.map(({ row }) => [row[3], row[2]] as const)].sort(
      (a, b) => a[0] - b[0],
    );
    let end = BULK_START;
    for (const [address, length] of [...needed, [journal.inheritedEnd, 0] as const]) {
      erase(end, address);
      end = address + length;
    }

    for (const { row } of found) {
      const { state, inode } = files.get(row[0]) as OpenFile;
      state.writtenEnd = state.appendedFrom = inode.size = greater(inode.size, row[1] + BigInt(row[2]));
      state.writtenAt = Date.now();
    }
    const steps = new Map<number, typeof found>();
    for (const record of found) {
      const start = record.row[3] - (record.row[3] % CHUNK);
      steps.get(start)?.push(record) ?? steps.set(start, [record]);
    }
    // No extent crosses a chunk, since no segment does.
    const moves = [...steps].map(async ([start, records]) => {
      const memory = arena.map(start, CHUNK);
      const waits = records.flatMap(({ row: [handle, offset, length, address] }) => {
        const file = files.get(handle) as OpenFile;
        return (
          file.state.data.write(file, offset, memory.subarray(address - start, address - start + length)) ??
          []
        );
      });
      if (waits.length > 0) await Promise.all(waits);
      for (const { block } of records) journal.heap.remove(block);
      journal.commit();
      arena.erase(start, CHUNK);
    });
    await Promise.all(moves);
  }
}
