// One message to or from /dev/fuse. Offsets count from the end of its header.
import { type ByteString, bytesOf } from '../../base/byte-string.ts';
import { IN_HEADER, OUT_HEADER } from './abi.ts';

const TWO_TO_32 = 2 ** 32;
const IN_BODY = IN_HEADER.SIZE;
const OUT_BODY = OUT_HEADER.SIZE;

/** Holds one request at a time. A handler takes all that it needs before it returns. */
export class Incoming {
  readonly buffer: Buffer;
  private readonly view: DataView;

  /** A buffer must fill its memory. */
  constructor(capacity: number | Buffer) {
    this.buffer = typeof capacity === 'number' ? Buffer.allocUnsafeSlow(capacity) : capacity;
    this.view = new DataView(this.buffer.buffer);
  }

  header32(offset: number): number {
    return this.view.getUint32(offset, true);
  }

  headerId(offset: number): number {
    return this.view.getUint32(offset, true) + this.view.getUint32(offset + 4, true) * TWO_TO_32;
  }

  u32(offset: number): number {
    return this.view.getUint32(IN_BODY + offset, true);
  }

  /** A 64-bit field that counts up from zero, such as a node or a handle, and so fits a number. */
  id(offset: number): number {
    return this.headerId(IN_BODY + offset);
  }

  u64(offset: number): bigint {
    return this.view.getBigUint64(IN_BODY + offset, true);
  }

  i64(offset: number): bigint {
    return this.view.getBigInt64(IN_BODY + offset, true);
  }

  /** Up to its NUL. */
  name(offset: number): ByteString {
    return bytesOf(this.buffer, IN_BODY + offset, this.buffer.indexOf(0, IN_BODY + offset));
  }

  /** Not a copy. */
  bytes(offset: number, length: number): Buffer {
    return this.buffer.subarray(IN_BODY + offset, IN_BODY + offset + length);
  }
}

/** A reply or notification under construction. */
export class Outgoing {
  readonly buffer: Buffer;
  private readonly view: DataView;
  private readonly bytes: Uint8Array;
  /** Of the body so far. */
  length = 0;

  constructor(bodyCapacity: number) {
    this.buffer = Buffer.allocUnsafeSlow(OUT_BODY + bodyCapacity);
    this.bytes = new Uint8Array(this.buffer.buffer);
    this.view = new DataView(this.buffer.buffer);
  }

  /** Appends `size` zeros, and returns their offset. */
  add(size: number): number {
    const offset = this.length;
    this.length += size;
    // Buffer's own `fill` spends longer on its arguments than on the zeros.
    this.bytes.fill(0, OUT_BODY + offset, OUT_BODY + this.length);
    return offset;
  }

  append(data: Buffer): void {
    this.bytes.set(data, OUT_BODY + this.length);
    this.length += data.length;
  }

  u16(offset: number, value: number): void {
    this.view.setUint16(OUT_BODY + offset, value, true);
  }

  u32(offset: number, value: number): void {
    this.view.setUint32(OUT_BODY + offset, value, true);
  }

  id(offset: number, value: number): void {
    this.u32(offset, value >>> 0);
    this.u32(offset + 4, Math.floor(value / TWO_TO_32));
  }

  /** Signed or not. */
  u64(offset: number, value: bigint): void {
    this.view.setBigUint64(OUT_BODY + offset, value, true);
  }

  name(offset: number, name: ByteString): void {
    this.buffer.write(name, OUT_BODY + offset, 'latin1');
  }

  /**
   * Writes the header, and returns the whole length. `error` is a negated errno, or with a `unique`
   * of 0 a notification's code. `following` bytes are sent from other buffers.
   */
  seal(unique: number, error: number, following = 0): number {
    const total = OUT_BODY + this.length + following;
    this.view.setUint32(OUT_HEADER.len, total, true);
    this.view.setUint32(OUT_HEADER.error, error, true);
    this.id(OUT_HEADER.unique - OUT_BODY, unique);
    return total;
  }
}
