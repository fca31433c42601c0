import type { ByteString } from '../base/byte-string.ts';

/** Where the one item of a message that may be placed directly lies (RFC 8166 section 3.4.2). */
export interface PayloadMark {
  /** Offset of its first byte in the XDR stream. */
  readonly position: number;
  /** Its size without padding. The padding is the start of the part that follows. */
  readonly length: number;
  readonly firstPart: number;
  readonly partCount: number;
}

/** An XDR stream in pieces, so that file data is not copied into it. */
export interface Encoded {
  readonly parts: readonly Buffer[];
  readonly length: number;
  readonly payload: PayloadMark | undefined;
}

const FIRST_CHUNK = 384;
/** Up to this length a loop is quicker than a call out of JavaScript. */
const SHORT_STRING = 48;
const LARGEST_CHUNK = 65536;
const POOL_BYTES = 8192;
const MOST_U64 = 2n ** 64n - 1n;
const LEAST_I64 = -(2n ** 63n);
const MOST_I64 = 2n ** 63n - 1n;

/** Turns two words into a bigint and back, several times faster than BigInt() and Buffer's methods do. */
export const WORDS = new DataView(new ArrayBuffer(8));

/** Writers take their first chunk from here, which makes no Buffer. No byte is handed out twice. */
let pool = Buffer.allocUnsafeSlow(POOL_BYTES);
let poolUsed = 0;

export function padding(length: number): number {
  return -length & 3;
}

export function totalLength(parts: readonly Buffer[]): number {
  let length = 0;
  for (let at = 0; at < parts.length; at++) length += (parts[at] as Buffer).length;
  return length;
}

export function flatten(encoded: Encoded): Buffer {
  return encoded.parts.length === 1 ? (encoded.parts[0] as Buffer) : Buffer.concat(encoded.parts);
}

/** By hand, since Buffer's own method checks the offset again at several times the cost. */
export function putU32(buffer: Buffer, at: number, value: number): void {
  buffer[at] = value >>> 24;
  buffer[at + 1] = value >>> 16;
  buffer[at + 2] = value >>> 8;
  buffer[at + 3] = value;
}

/** Writes one XDR stream (RFC 4506). */
export class XdrWriter {
  private chunk: Buffer;
  /** The bytes of `chunk` from `start` to `at` are written but not yet in `parts`. */
  private start: number;
  private at: number;
  /** Where this writer's share of `chunk` ends. */
  private end: number;
  private readonly parts: Buffer[] = [];
  private partsLength = 0;
  private grown = FIRST_CHUNK;
  private mark: PayloadMark | undefined = undefined;

  constructor() {
    if (poolUsed + FIRST_CHUNK > POOL_BYTES) {
      pool = Buffer.allocUnsafeSlow(POOL_BYTES);
      poolUsed = 0;
    }
    this.chunk = pool;
    this.start = this.at = poolUsed;
    this.end = poolUsed += FIRST_CHUNK;
  }

  get length(): number {
    return this.partsLength + this.at - this.start;
  }

  u32(value: number): void {
    if (value < 0 || value > 0xffffffff) throw new RangeError(`${value} does not fit in 32 bits`);
    if (this.at + 4 > this.end) this.need(4);
    putU32(this.chunk, this.at, value);
    this.at += 4;
  }

  u64(value: bigint): void {
    if (value < 0n || value > MOST_U64) throw new RangeError(`${value} does not fit in 64 bits`);
    this.words(value);
  }

  i64(value: bigint): void {
    if (value < LEAST_I64 || value > MOST_I64) throw new RangeError(`${value} does not fit in 64 bits`);
    this.words(value);
  }

  bool(value: boolean): void {
    this.u32(value ? 1 : 0);
  }

  fixedBytes(value: ByteString): void {
    this.need(value.length + 3);
    const { chunk, at } = this;
    if (value.length > SHORT_STRING) chunk.write(value, at, 'latin1');
    else for (let index = 0; index < value.length; index++) chunk[at + index] = value.charCodeAt(index);
    this.at = at + value.length;
    this.pad(value.length);
  }

  bytes(value: ByteString): void {
    this.u32(value.length);
    this.fixedBytes(value);
  }

  opaque(value: Buffer): void {
    this.u32(value.length);
    this.need(value.length + 3);
    if (value.length > 0) this.chunk.set(value, this.at);
    this.at += value.length;
    this.pad(value.length);
  }

  /** A variable-length opaque that is not copied: `data` must stay as it is while the message lives. */
  payload(data: readonly Buffer[]): void {
    const length = totalLength(data);
    this.u32(length);
    if (length === 0) return;
    this.seal();
    this.mark ??= {
      position: this.partsLength,
      length,
      firstPart: this.parts.length,
      partCount: data.length,
    };
    for (const part of data) this.parts.push(part);
    this.partsLength += length;
    this.need(3);
    this.pad(length);
  }

  /** Splices in another stream without copying it. */
  append(other: Encoded): void {
    this.seal();
    if (other.payload) {
      this.mark ??= {
        position: this.partsLength + other.payload.position,
        length: other.payload.length,
        firstPart: this.parts.length + other.payload.firstPart,
        partCount: other.payload.partCount,
      };
    }
    for (let at = 0; at < other.parts.length; at++) this.parts.push(other.parts[at] as Buffer);
    this.partsLength += other.length;
  }

  /** Leaves room for a count or a length, and returns the function that fills it in. */
  laterU32(): (value: number) => void {
    this.u32(0);
    const { chunk, at } = this;
    return (value: number): void => putU32(chunk, at - 4, value);
  }

  finish(): Encoded {
    this.seal();
    // The pool's latest writer gives back what it did not use.
    if (this.chunk === pool && this.end === poolUsed) this.end = poolUsed = this.at;
    return { parts: this.parts, length: this.partsLength, payload: this.mark };
  }

  private words(value: bigint): void {
    WORDS.setBigUint64(0, value);
    this.u32(WORDS.getUint32(0));
    this.u32(WORDS.getUint32(4));
  }

  private pad(length: number): void {
    for (let left = padding(length); left > 0; left--) this.chunk[this.at++] = 0;
  }

  private need(size: number): void {
    if (this.at + size <= this.end) return;
    this.seal();
    this.grown = Math.min(this.grown * 4, LARGEST_CHUNK);
    this.end = Math.max(size, this.grown);
    this.chunk = Buffer.allocUnsafe(this.end);
    this.start = this.at = 0;
  }

  private seal(): void {
    if (this.at === this.start) return;
    this.parts.push(this.chunk.subarray(this.start, this.at));
    this.partsLength += this.at - this.start;
    this.start = this.at;
  }
}
