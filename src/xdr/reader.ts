import { type ByteString, bytesOf } from '../base/byte-string.ts';
import { ErrnoError } from '../base/errors.ts';
import { padding } from './writer.ts';

/** Below this, both words together are exact as a number. */
const SAFE_HIGH_WORD = 2 ** 21;
const NOTHING: Buffer = Buffer.alloc(0);

/** Bytes that are not the XDR they should be. */
export class XdrError extends ErrnoError {
  constructor(message: string) {
    super('EIO', message);
  }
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
    // By hand, since Buffer's own method checks the offset again at several times the cost.
    const at = this.take(4);
    const { buffer } = this;
    const high = ((buffer[at] as number) << 8) | (buffer[at + 1] as number);
    return high * 0x10000 + (((buffer[at + 2] as number) << 8) | (buffer[at + 3] as number));
  }

  u64(): bigint {
    const high = this.u32();
    const low = this.u32();
    return high < SAFE_HIGH_WORD ? BigInt(high * 2 ** 32 + low) : (BigInt(high) << 32n) | BigInt(low);
  }

  i64(): bigint {
    return BigInt.asIntN(64, this.u64());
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
    const start = this.take(length + padding(length));
    return bytesOf(this.buffer, start, start + length);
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
    return placed.subarray(0, length);
  }

  private view(length: number): Buffer {
    if (length === 0) return NOTHING;
    const start = this.take(length + padding(length));
    return this.buffer.subarray(start, start + length);
  }

  private take(size: number): number {
    const start = this.position;
    if (start + size > this.buffer.length) throw new XdrError('the message ends too early');
    this.position = start + size;
    return start;
  }
}
