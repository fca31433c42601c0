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

export function padding(length: number): number {
  return -length & 3;
}

export function totalLength(parts: readonly Buffer[]): number {
  let length = 0;
  for (const part of parts) length += part.length;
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
  private chunk: Buffer = Buffer.allocUnsafe(FIRST_CHUNK);
  /** The bytes of `chunk` from `start` to `at` are written but not yet in `parts`. */
  private start = 0;
  private at = 0;
  private readonly parts: Buffer[] = [];
  private partsLength = 0;
  private mark: PayloadMark | undefined = undefined;

  get length(): number {
    return this.partsLength + this.at - this.start;
  }

  u32(value: number): void {
    if (value < 0 || value > 0xffffffff) throw new RangeError(`${value} does not fit in 32 bits`);
    if (this.at + 4 > this.chunk.length) this.need(4);
    putU32(this.chunk, this.at, value);
    this.at += 4;
  }

  u64(value: bigint): void {
    this.need(8);
    this.at = this.chunk.writeBigUInt64BE(value, this.at);
  }

  i64(value: bigint): void {
    this.need(8);
    this.at = this.chunk.writeBigInt64BE(value, this.at);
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
    for (const part of other.parts) this.parts.push(part);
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
    return { parts: this.parts, length: this.partsLength, payload: this.mark };
  }

  private pad(length: number): void {
    for (let left = padding(length); left > 0; left--) this.chunk[this.at++] = 0;
  }

  private need(size: number): void {
    if (this.at + size <= this.chunk.length) return;
    this.seal();
    this.chunk = Buffer.allocUnsafe(Math.max(size, Math.min(this.chunk.length * 4, LARGEST_CHUNK)));
    this.start = this.at = 0;
  }

  private seal(): void {
    if (this.at === this.start) return;
    this.parts.push(this.chunk.subarray(this.start, this.at));
    this.partsLength += this.at - this.start;
    this.start = this.at;
  }
}
