// Records in an arena, changed in transactions that one store commits. The daemon may die at any instruction.
//
// A record is never overwritten. Its block says which transaction made it and which ended it, and it counts if
// the header's number lies between the two. So there is no log to compact. docs/restart.md has the layout.
import { RemedyError } from '../../base/errors.ts';
import type { Arena } from './arena.ts';
import { readValue, ValueWriter } from './values.ts';

/** Goes up when an earlier release would misread the journal. Each release reads all earlier versions. */
export const FORMAT_VERSION = 1;

// Headers are float64s, of which these are the indexes. The whole journal's:
const VERSION = 0;
const COMMITTED = 1;
const CHUNK_COUNT = 2;
const BULK_END = 3;
// A chunk's:
const BLOCK_SIZE = 0;
const CHUNK_END = 1;
// A block's:
const BORN = 0;
const DIED = 1;
const KIND_AND_LENGTH = 2;
const COUNT = 3;

const WORD = 8;
const HEAD = 4 * WORD;
const KINDS = 256;
const PAGE = 65536;
/** It holds blocks of one size. It is also the size of a huge page, to which bulk memory is aligned. */
export const CHUNK = 2 ** 21;
export const BULK_START = 2 ** 40;
/** 64, 96, 128, 192 and so on, up to 1.5 MiB. */
const SIZES = Array.from({ length: 30 }, (_, index) => (index % 2 ? 96 : 64) << (index >> 1));
const SHORT_RECORD = 160;
/** An empty chunk that has had more than this in it gives its memory back. */
const KEPT_BYTES = 2 * PAGE;

interface Chunk {
  readonly address: number;
  readonly bytes: Buffer;
  readonly words: Float64Array;
  readonly view: DataView;
  readonly pool: Pool;
  /** Below its end. */
  readonly free: Block[];
  used: number;
}

interface Pool {
  readonly size: number;
  /** The chunks that have room. The last is filled first. */
  readonly open: Chunk[];
}

/** Its place among the chunks, in words, which keeps it a small integer. */
export type Block = number;
const CHUNK_WORDS = CHUNK / WORD;

export interface Found<Row = unknown> {
  readonly block: Block;
  readonly row: Row;
  readonly count: number;
}

const wordsOf = (bytes: Buffer): Float64Array =>
  new Float64Array(bytes.buffer, bytes.byteOffset, bytes.length / WORD);

const viewOf = (bytes: Buffer): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

function hasRoom({ free, words, pool }: Chunk): boolean {
  return free.length > 0 || (words[CHUNK_END] as number) + pool.size <= CHUNK;
}

function extend({ address, words, pool }: Chunk): Block {
  const start = words[CHUNK_END] as number;
  words[CHUNK_END] = start + pool.size;
  return (address - CHUNK + start) / WORD;
}

export class Heap {
  readonly arena: Arena;
  private readonly header: Float64Array;
  private readonly chunks: Chunk[] = [];
  private readonly pools: Pool[] = SIZES.map((size) => ({ size, open: [] }));
  private readonly writer = new ValueWriter();
  private readonly ended: Block[] = [];
  private transaction = 1;
  private changed = false;

  /** It changes nothing, so the daemon that owns the journal can still go on. */
  constructor(arena: Arena) {
    this.arena = arena;
    this.header = wordsOf(arena.map(0, PAGE));
    const version = this.header[VERSION] as number;
    if (version > FORMAT_VERSION) {
      throw new RemedyError(
        'EPROTO',
        `the mount's journal has version ${version}, and this release reads up to ${FORMAT_VERSION}`,
        'install a later release, or unmount and mount again',
      );
    }
  }

  get bulkEnd(): number {
    return this.header[BULK_END] || BULK_START;
  }

  /** The committed records, by kind. It changes nothing either. */
  read(): Map<number, Found[]> {
    const found = new Map<number, Found[]>();
    this.scan((block, { bytes, words }, at, counts) => {
      if (!counts) return;
      const both = words[at + KIND_AND_LENGTH] as number;
      const start = at * WORD + HEAD;
      const row = readValue(bytes, start, start + Math.floor(both / KINDS));
      const ofKind = found.get(both % KINDS) ?? [];
      if (ofKind.length === 0) found.set(both % KINDS, ofKind);
      ofKind.push({ block, row, count: words[at + COUNT] as number });
    });
    return found;
  }

  /** Once no other process writes: undoes what was not committed. */
  takeOver(): void {
    this.scan((block, chunk, at, counts) => {
      chunk.words[at + (counts ? DIED : BORN)] = 0;
      if (counts) chunk.used++;
      else chunk.free.push(block);
    });
    for (const chunk of this.chunks) if (hasRoom(chunk)) chunk.pool.open.push(chunk);
    this.transaction = (this.header[COMMITTED] as number) + 1;
    this.header[VERSION] = FORMAT_VERSION;
  }

  add(kind: number, row: unknown, count: number): Block {
    const { writer } = this;
    writer.length = 0;
    writer.write(row);
    const { buffer, length } = writer;
    let index = 0;
    while ((SIZES[index] as number) < HEAD + length) index++;
    const pool = this.pools[index] as Pool;
    const chunk = pool.open[pool.open.length - 1] ?? this.addChunk(pool);
    const { bytes, words, view } = chunk;
    const block = chunk.free.pop() ?? extend(chunk);
    chunk.used++;
    if (!hasRoom(chunk)) pool.open.pop();
    const at = block % CHUNK_WORDS;
    this.changed = true;
    words[at + BORN] = this.transaction;
    words[at + DIED] = 0;
    words[at + KIND_AND_LENGTH] = kind + length * KINDS;
    words[at + COUNT] = count;
    const start = at * WORD + HEAD;
    if (length > SHORT_RECORD) buffer.copy(bytes, start, 0, length);
    // Both have room for the last word.
    else for (let done = 0; done < length; done += 4) view.setInt32(start + done, writer.view.getInt32(done));
    return block;
  }

  remove(block: Block): void {
    this.chunkOf(block).words[(block % CHUNK_WORDS) + DIED] = this.transaction;
    this.ended.push(block);
    this.changed = true;
  }

  /** At once, outside any transaction. */
  countUp(block: Block): void {
    (this.chunkOf(block).words[(block % CHUNK_WORDS) + COUNT] as number)++;
  }

  commit(): void {
    if (!this.changed) return;
    this.changed = false;
    this.header[COMMITTED] = this.transaction++;
    while (this.ended.length > 0) this.free(this.ended.pop() as Block);
  }

  /** An address for data that records point to. It is never given out again. */
  reserveBulk(length: number): number {
    const address = this.bulkEnd;
    this.header[BULK_END] = address + Math.ceil(length / CHUNK) * CHUNK;
    return address;
  }

  private chunkOf(block: Block): Chunk {
    return this.chunks[Math.floor(block / CHUNK_WORDS)] as Chunk;
  }

  private free(block: Block): void {
    const chunk = this.chunkOf(block);
    const { address, words, pool } = chunk;
    if (!hasRoom(chunk)) pool.open.push(chunk);
    chunk.free.push(block);
    if (--chunk.used === 0 && (words[CHUNK_END] as number) > KEPT_BYTES) {
      words[CHUNK_END] = HEAD;
      chunk.free.length = 0;
      this.arena.erase(address + PAGE, CHUNK - PAGE);
    } else if (pool.size >= KEPT_BYTES) {
      const start = Math.ceil((CHUNK + block * WORD + HEAD) / PAGE) * PAGE;
      this.arena.erase(start, Math.floor((CHUNK + block * WORD + pool.size - start) / PAGE) * PAGE);
    }
  }

  private addChunk(pool: Pool): Chunk {
    const address = (this.chunks.length + 1) * CHUNK;
    const bytes = this.arena.map(address, CHUNK);
    const chunk: Chunk = {
      address,
      bytes,
      words: wordsOf(bytes),
      view: viewOf(bytes),
      pool,
      free: [],
      used: 0,
    };
    chunk.words[BLOCK_SIZE] = pool.size;
    chunk.words[CHUNK_END] = HEAD;
    this.header[CHUNK_COUNT] = this.chunks.push(chunk);
    pool.open.push(chunk);
    return chunk;
  }

  private scan(visit: (block: Block, chunk: Chunk, at: number, counts: boolean) => void): void {
    const committed = this.header[COMMITTED] as number;
    const done = (transaction = 0): boolean => transaction > 0 && transaction <= committed;
    for (let index = 0; index < (this.header[CHUNK_COUNT] as number); index++) {
      this.chunks[index] ??= this.mapChunk((index + 1) * CHUNK);
      const chunk = this.chunks[index] as Chunk;
      const { words, pool } = chunk;
      const end = Math.min(words[CHUNK_END] as number, CHUNK) / WORD;
      for (let at = HEAD / WORD; at < end; at += pool.size / WORD)
        visit(index * CHUNK_WORDS + at, chunk, at, done(words[at + BORN]) && !done(words[at + DIED]));
    }
  }

  private mapChunk(address: number): Chunk {
    const bytes = this.arena.map(address, CHUNK);
    const words = wordsOf(bytes);
    const pool = this.pools.find(({ size }) => size === words[BLOCK_SIZE]);
    if (!pool) throw new RemedyError('EIO', "the mount's journal is damaged", 'mount again');
    return { address, bytes, words, view: viewOf(bytes), pool, free: [], used: 0 };
  }
}
