import { type ByteString, bytesOf } from '../base/byte-string.ts';
import { ErrnoError } from '../base/errors.ts';
import { padding, WORDS } from './writer.ts';

const TOO_SHORT = 'the message ends too early';
const NOTHING: Buffer = Buffer.alloc(0);

/** Bytes that are not the XDR they should be. */
export class XdrError extends ErrnoError {
  constructor(message: string) {
    super('EIO', message);
  }
}

/** By hand, since Buffer's own method checks the offset again at several times the cost. */
export function getU32(buffer: Buffer, at: number): number {
  const high = ((buffer[at] as number) << 8) | (buffer[at + 1] as number);
  return high * 0x10000 + (((buffer[at + 2] as number) << 8) | (buffer[at + 3] as number));
}

/** Reads one XDR stream (RFC 4506). Every length is checked against a limit and the bytes at hand. */
export class XdrReader {
  readonly buffer: Buffer;
  position: number;
  private placed: Buffer | undefined;

  /** `placed` is a payload that the transport took out of the stream, leaving only its length. */
  constructor(buffer: Buffer, position = 0, placed?: Buffer) {
    this.buffer = buffer;
    this.position = position;
    this.placed = placed;
  }

  get remaining(): number {
    return this.buffer.length - this.position;
  }

  u32(): number {
    const { buffer, position } = this;
    if (position + 4 > buffer.length) throw new XdrError(TOO_SHORT);
    this.position = position + 4;
    return getU32(buffer, position);
  }

  u64(): bigint {
    WORDS.setUint32(0, this.u32());
    WORDS.setUint32(4, this.u32());
    return WORDS.getBigUint64(0);
  }

  i64(): bigint {
    WORDS.setUint32(0, this.u32());
    WORDS.setUint32(4, this.u32());
    return WORDS.getBigInt64(0);
  }

  bool(): boolean {
    const value = this.u32();
    if (value > 1) throw new XdrError(`a boolean is ${value}`);
    return value === 1;
  }

  /** The length of an opaque or an array. */
  length(limit: number): number {
    const length = this.u32();
    if (length > limit) throw new XdrError(`a length of ${length} is over its limit of ${limit}`);
    return length;
  }

  fixedBytes(length: number): ByteString {
    const start = this.skip(length);
    return bytesOf(this.buffer, start, start + length);
  }

  /** Like `fixedBytes`. Comparing with `likely` costs less than making a string. */
  likelyBytes(length: number, likely: ByteString): ByteString {
    const { buffer } = this;
    const start = this.skip(length);
    let same = 0;
    if (length === likely.length)
      while (same < length && buffer[start + same] === likely.charCodeAt(same)) same++;
    return same === likely.length && same === length ? likely : bytesOf(buffer, start, start + length);
  }

  bytes(limit: number): ByteString {
    return this.fixedBytes(this.length(limit));
  }

  /** A view of the stream, not a copy. */
  opaque(limit: number): Buffer {
    return this.view(this.length(limit));
  }

  /** Like `opaque`, for an item that the transport may have placed directly. */
  payload(limit: number): Buffer {
    const length = this.length(limit);
    const placed = this.placed;
    if (length === 0 || !placed?.length) return this.view(length);
    // Some peers count the padding as placed (RFC 8166 section 3.4.6.2).
    if (placed.length < length || placed.length > length + padding(length)) {
      throw new XdrError(`${placed.length} bytes were placed for an item of ${length}`);
    }
    this.placed = undefined;
    return placed.length === length ? placed : placed.subarray(0, length);
  }

  private view(length: number): Buffer {
    if (length === 0) return NOTHING;
    const start = this.skip(length);
    return this.buffer.subarray(start, start + length);
  }

  /** Passes over that many bytes and their padding, and yields where they start. */
  skip(length: number): number {
    const start = this.position;
    const size = length + padding(length);
    if (start + size > this.buffer.length) throw new XdrError(TOO_SHORT);
    this.position = start + size;
    return start;
  }
}
