import { type ByteString, bytesOf } from '../base/byte-string.ts';
import { ErrnoError } from '../base/errors.ts';
import { padding } from './writer.ts';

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
    return this.buffer.readUInt32BE(this.take(4));
  }

  u64(): bigint {
    return this.buffer.readBigUInt64BE(this.take(8));
  }

  i64(): bigint {
    return this.buffer.readBigInt64BE(this.take(8));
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
