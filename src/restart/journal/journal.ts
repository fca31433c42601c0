// The journal: one record for each thing that a successor must know of. A thing is noted when it changes, and
// written down at the next commit, which comes before anybody outside the process can see the change.
import { FlightMap } from '../../base/flight-map.ts';
import type { Arena } from './arena.ts';
import { type Block, BULK_START, type Found, Heap } from './heap.ts';

/** The numbers are part of the format. A row may gain fields at its end. */
export const Kind = {
  client: 1,
  call: 2,
  export: 3,
  volume: 4,
  node: 5,
  numbers: 6,
  file: 7,
  state: 8,
  holder: 9,
  range: 10,
  release: 11,
  owner: 12,
  extent: 13,
  directory: 14,
  positions: 15,
  advice: 16,
  effect: 17,
  placement: 18,
  connection: 19,
  buffer: 20,
  request: 21,
  failure: 22,
  sillyName: 23,
  server: 24,
} as const;

/** The records of one kind, by what they are about. */
export class Ledger<Thing, Row> {
  protected readonly journal: Journal;
  protected readonly blocks = new Map<Thing, Block>();
  private readonly kind: number;

  constructor(journal: Journal, kind: number) {
    this.journal = journal;
    this.kind = kind;
  }

  /** What the last daemon left. The next commit ends these records, so they must be written anew before it. */
  inherit(): Row[] {
    return this.journal.take<Row>(this.kind).map(({ block, row }) => {
      this.journal.heap.remove(block);
      return row;
    });
  }

  /** The record is this thing's from now on. */
  adopt(thing: Thing, { block }: Found): void {
    this.blocks.set(thing, block);
  }

  has(thing: Thing): boolean {
    return this.blocks.has(thing);
  }

  put(thing: Thing, row: Row, count = 0): void {
    const { heap } = this.journal;
    const old = this.blocks.get(thing);
    this.blocks.set(thing, heap.add(this.kind, row, count));
    if (old !== undefined) heap.remove(old);
  }

  drop(thing: Thing): void {
    const old = this.blocks.get(thing);
    if (old === undefined) return;
    this.journal.heap.remove(old);
    this.blocks.delete(thing);
  }
}

/** For what is in flight under a number, and soon gone. It spares the hot path a Map whose keys keep changing. */
export class FlightLedger<Row> {
  private readonly heap: Heap;
  private readonly kind: number;
  private readonly blocks = new FlightMap<Block>();

  constructor({ heap }: Journal, kind: number) {
    this.heap = heap;
    this.kind = kind;
  }

  adopt(key: number, { block }: Found): void {
    this.blocks.add(key, block);
  }

  has(key: number): boolean {
    return this.blocks.get(key) !== undefined;
  }

  put(key: number, row: Row): void {
    const block = this.heap.add(this.kind, row, 0);
    this.drop(key);
    this.blocks.add(key, block);
  }

  drop(key: number): void {
    const old = this.blocks.take(key);
    if (old !== undefined) this.heap.remove(old);
  }
}

/** For things that change in several steps. They are described only at the commit. */
export class Table<Thing, Row> extends Ledger<Thing, Row> {
  private readonly describe: (thing: Thing) => Row | undefined;
  private readonly countOf: ((thing: Thing) => number) | undefined;
  private readonly noted: Thing[] = [];

  /** `describe` yields nothing for a thing that is to have no record. */
  constructor(
    journal: Journal,
    kind: number,
    describe: (thing: Thing) => Row | undefined,
    countOf?: (thing: Thing) => number,
  ) {
    super(journal, kind);
    this.describe = describe;
    this.countOf = countOf;
  }

  note(thing: Thing): void {
    const { noted } = this;
    if (noted.length === 0) this.journal.due.push(this);
    else if (noted[noted.length - 1] === thing) return;
    noted.push(thing);
  }

  /** Cheaper than `note`, for a count that may safely be too high. */
  countUp(thing: Thing): void {
    const block = this.blocks.get(thing);
    if (block === undefined) this.note(thing);
    else this.journal.heap.countUp(block);
  }

  write(): void {
    const { noted } = this;
    while (noted.length > 0) {
      const thing = noted.pop() as Thing;
      const row = this.describe(thing);
      if (row === undefined) this.drop(thing);
      else this.put(thing, row, this.countOf?.(thing));
    }
  }
}

export class Journal {
  readonly heap: Heap;
  readonly due: { write(): void }[] = [];
  /** Where the bulk memory of earlier daemons ends. */
  inheritedEnd = BULK_START;
  private found = new Map<number, Found[]>();
  private readonly addresses = new WeakMap<ArrayBufferLike, number>();

  constructor(arena: Arena) {
    this.heap = new Heap(arena);
  }

  /** Reads what the last daemon left, which must stand still meanwhile. */
  load(): void {
    this.found = this.heap.read();
    this.inheritedEnd = this.heap.bulkEnd;
  }

  peek<Row>(kind: number): Found<Row>[] {
    return (this.found.get(kind) ?? []) as Found<Row>[];
  }

  /** Each must be adopted, or removed from the heap. */
  take<Row>(kind: number): Found<Row>[] {
    const found = this.peek<Row>(kind);
    this.found.delete(kind);
    return found;
  }

  commit(): void {
    const { due } = this;
    while (due.length > 0) due.pop()?.write();
    this.heap.commit();
  }

  /** Memory that a successor can find by `addressOf`. */
  allocate(length: number): Buffer {
    const address = this.heap.reserveBulk(length);
    const memory = this.heap.arena.map(address, length);
    this.addresses.set(memory.buffer, address - memory.byteOffset);
    return memory;
  }

  addressOf(memory: Buffer): number {
    return (this.addresses.get(memory.buffer) as number) + memory.byteOffset;
  }

  /** No committed record may point there. */
  release(memory: Buffer): void {
    this.heap.arena.erase(this.addressOf(memory), memory.length);
  }
}
