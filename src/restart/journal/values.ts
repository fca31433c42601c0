// The encoding of a record: one tagged value. It describes itself, so a release can read what an earlier one wrote.
import { ErrnoError } from '../../base/errors.ts';

const UNDEFINED = 0;
const FALSE = 1;
const TRUE = 2;
const SMALL = 3;
const NUMBER = 4;
const BIGINT = 5;
const NEGATIVE_BIGINT = 6;
const LATIN1 = 7;
const UTF16 = 8;
const BYTES = 9;
const LIST = 10;
const OBJECT = 11;

/** A tag and the longest number. */
const LONGEST_HEAD = 9;
/** Up to this length a loop is quicker than a call out of JavaScript. */
const SHORT_STRING = 64;

/** The start of a buffer, which is read back as a buffer. It costs less than a `subarray`. */
export class Prefix {
  readonly bytes: Uint8Array;
  readonly length: number;

  constructor(bytes: Uint8Array, length: number) {
    this.bytes = bytes;
    this.length = length;
  }
}

export class ValueWriter {
  buffer = Buffer.allocUnsafeSlow(4096);
  length = 0;
  view = new DataView(this.buffer.buffer);

  write(value: unknown): void {
    this.reserve(LONGEST_HEAD);
    if (typeof value === 'number') {
      if (value >>> 0 === value) this.head(SMALL, value);
      else this.view.setFloat64(this.wide(NUMBER), value, true);
    } else if (typeof value === 'string') this.string(value);
    else if (typeof value === 'bigint')
      this.view.setBigUint64(this.wide(value < 0n ? NEGATIVE_BIGINT : BIGINT), value, true);
    else if (typeof value === 'boolean') this.buffer[this.length++] = value ? TRUE : FALSE;
    else if (value === undefined || value === null) this.buffer[this.length++] = UNDEFINED;
    else if (Array.isArray(value)) {
      this.head(LIST, value.length);
      for (let index = 0; index < value.length; index++) this.write(value[index]);
    } else if (value instanceof Prefix) {
      const { bytes, length } = value;
      this.head(BYTES, length);
      this.reserve(length);
      const { buffer, length: start } = this;
      if (length > 2 * SHORT_STRING) buffer.set(bytes.subarray(0, length), start);
      else for (let index = 0; index < length; index++) buffer[start + index] = bytes[index] as number;
      this.length += length;
    } else if (value instanceof Uint8Array) {
      this.head(BYTES, value.length);
      this.reserve(value.length);
      this.buffer.set(value, this.length);
      this.length += value.length;
    } else {
      this.buffer[this.length++] = OBJECT;
      const keys = Object.keys(value);
      this.reserve(LONGEST_HEAD);
      this.head(LIST, keys.length);
      for (const key of keys) {
        this.reserve(2 * LONGEST_HEAD);
        this.head(LIST, 2);
        this.string(key);
        this.write((value as Record<string, unknown>)[key]);
      }
    }
  }

  private string(text: string): void {
    const start = this.length;
    this.head(LATIN1, text.length);
    this.reserve(2 * text.length);
    const { buffer, length } = this;
    let bits = 0;
    if (text.length > SHORT_STRING) {
      bits = /[\u0100-\uffff]/.test(text) ? 0x100 : 0;
      buffer.write(text, length, 'latin1');
    } else {
      for (let index = 0; index < text.length; index++) {
        const code = text.charCodeAt(index);
        buffer[length + index] = code;
        bits |= code;
      }
    }
    if (bits < 0x100) this.length += text.length;
    else {
      buffer[start] = UTF16;
      this.length += buffer.write(text, length, 'utf16le');
    }
  }

  private head(tag: number, count: number): void {
    this.buffer[this.length] = tag;
    this.view.setUint32(this.length + 1, count, true);
    this.length += 5;
  }

  /** Yields the place of the eight bytes that follow the tag. */
  private wide(tag: number): number {
    this.buffer[this.length] = tag;
    this.length += LONGEST_HEAD;
    return this.length - 8;
  }

  private reserve(bytes: number): void {
    if (this.length + bytes <= this.buffer.length) return;
    const larger = Buffer.allocUnsafeSlow(2 * (this.length + bytes));
    this.buffer.copy(larger, 0, 0, this.length);
    this.buffer = larger;
    this.view = new DataView(larger.buffer);
  }
}

/** Reads the value that fills `buffer` from `start` to `end`. Nothing in the result shares the buffer's memory. */
export function readValue(buffer: Buffer, start: number, end: number): unknown {
  let at = start;
  const pass = (bytes: number): number => {
    if (bytes > end - at) throw new ErrnoError('EIO', 'a record of the journal is cut short');
    at += bytes;
    return at - bytes;
  };
  const count = (): number => buffer.readUInt32LE(pass(4));
  const read = (): unknown => {
    const tag = buffer[pass(1)];
    if (tag === SMALL) return count();
    if (tag === LATIN1) return buffer.toString('latin1', pass(count()), at);
    if (tag === UNDEFINED) return undefined;
    if (tag === FALSE || tag === TRUE) return tag === TRUE;
    if (tag === NUMBER) return buffer.readDoubleLE(pass(8));
    if (tag === BIGINT) return buffer.readBigUInt64LE(pass(8));
    if (tag === NEGATIVE_BIGINT) return buffer.readBigInt64LE(pass(8));
    if (tag === UTF16) return buffer.toString('utf16le', pass(2 * count()), at);
    if (tag === BYTES) return Buffer.from(buffer.subarray(pass(count()), at));
    if (tag === OBJECT) return Object.fromEntries(read() as [string, unknown][]);
    if (tag !== LIST) throw new ErrnoError('EIO', `a record of the journal has the unknown tag ${tag}`);
    const list: unknown[] = [];
    for (let left = count(); left > 0; left--) list.push(read());
    return list;
  };
  return read();
}
