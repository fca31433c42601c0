// Checks what a program passes, and turns it into what the file system takes.
import { constants } from 'node:fs';
import { isDate } from 'node:util/types';
import { type ByteString, bufferOf, bytesOf, utf8 } from '../base/byte-string.ts';
import { type AttributeChanges, LOCK_TO_END } from '../vfs/file-system.ts';
import { outOfRange, wrongType, wrongValue } from './errors.ts';

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_SYNC } = constants;
const FLAG_LETTERS: Record<string, number> = {
  r: O_RDONLY,
  w: O_WRONLY | O_CREAT | O_TRUNC,
  a: O_WRONLY | O_CREAT | O_APPEND,
  x: O_EXCL,
  s: O_SYNC,
};
/** chown(2) takes the last number for "leave it". */
export const LARGEST_ID = 2 ** 32 - 2;

export function pathOf(value: unknown, name = 'path'): ByteString {
  if (typeof value !== 'string' && !(value instanceof Uint8Array))
    throw wrongType(name, 'a string or a Buffer', value);
  const path = typeof value === 'string' ? utf8(value) : bytesOf(bytesIn(value));
  if (path.includes('\0')) throw wrongValue(name, 'free of null bytes', value);
  return path;
}

export function integerOf(value: unknown, name: string, least: number, most: number): number {
  if (typeof value !== 'number') throw wrongType(name, 'a number', value);
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw outOfRange(name, `an integer from ${least} to ${most}`, value);
}

export function offsetOf(value: unknown, name: string): bigint {
  if (typeof value !== 'bigint') return BigInt(integerOf(value, name, 0, Number.MAX_SAFE_INTEGER));
  if (value >= 0n && value <= LOCK_TO_END) return value;
  throw outOfRange(name, `from 0 to ${LOCK_TO_END}`, value);
}

/** `undefined` stands for the handle's own position. */
export function positionOf(value: unknown): bigint | undefined {
  return (value ?? -1) === -1 || value === -1n ? undefined : offsetOf(value, 'position');
}

export function timeoutOf(value: unknown): number {
  if (typeof value !== 'number') throw wrongType('timeout', 'a number', value);
  if (value > 0) return value;
  throw outOfRange('timeout', 'a number of milliseconds above 0, or Infinity', value);
}

export function flagsOf(value: unknown): number {
  if (typeof value === 'number' && (integerOf(value, 'flags', 0, 2 ** 31 - 1) & 3) !== 3) return value;
  if (typeof value !== 'string' || !/^(r|rs|sr|w|wx|xw|a|ax|xa|as|sa)\+?$/.test(value))
    throw wrongValue('flags', "flags of open, such as 'r', 'w' or 'a+'", value);
  const flags = [...value].reduce((all, letter) => all | (FLAG_LETTERS[letter] ?? 0), 0);
  return value.endsWith('+') ? (flags & ~O_WRONLY) | O_RDWR : flags;
}

export function modeOf(value: unknown): number {
  if (typeof value !== 'string') return integerOf(value, 'mode', 0, 2 ** 32 - 1) & 0o7777;
  if (/^[0-7]{1,10}$/.test(value)) return Number.parseInt(value, 8) & 0o7777;
  throw wrongValue('mode', 'a number or an octal string', value);
}

export function ownerChanges(uid: unknown, gid: unknown): AttributeChanges {
  const changes: AttributeChanges = {};
  for (const [name, given] of [['uid', uid] as const, ['gid', gid] as const]) {
    const id = integerOf(given, name, -1, LARGEST_ID + 1);
    if (id >= 0 && id <= LARGEST_ID) changes[name] = id;
  }
  return changes;
}

export function timeChanges(atime: unknown, mtime: unknown): AttributeChanges {
  return { atime: timeOf(atime, 'atime'), mtime: timeOf(mtime, 'mtime') };
}

function timeOf(value: unknown, name: string): bigint {
  if (typeof value === 'bigint' && BigInt.asIntN(90, value) === value) return value;
  if (isDate(value) && !Number.isNaN(value.getTime())) return BigInt(value.getTime()) * 1_000_000n;
  const seconds = typeof value === 'string' && value.trim() !== '' ? Number(value) : value;
  if (typeof seconds !== 'number' || !(Math.abs(seconds) <= Number.MAX_SAFE_INTEGER))
    throw wrongType(name, 'a Date or a time in seconds', value);
  const whole = Math.floor(seconds);
  // A double has no room for nanoseconds.
  return BigInt(whole) * 1_000_000_000n + BigInt(Math.round((seconds - whole) * 1e6)) * 1000n;
}

/** Node lets a string stand for `{ encoding }`. */
export function optionsOf<T extends object>(given: T | string | null | undefined): Partial<T> {
  const options = typeof given === 'string' ? { encoding: given } : (given ?? {});
  if (typeof options !== 'object') throw wrongType('options', 'a string or an object', given);
  const { encoding } = options as { encoding?: string | null };
  if (encoding && encoding !== 'buffer' && !Buffer.isEncoding(encoding))
    throw wrongValue('encoding', 'a known encoding', encoding);
  return options as Partial<T>;
}

/** The same memory. */
export function bytesIn(view: unknown): Buffer {
  if (!ArrayBuffer.isView(view)) throw wrongType('buffer', 'a Buffer, a TypedArray or a DataView', view);
  return Buffer.from(view.buffer, view.byteOffset, view.byteLength);
}

export function dataOf(data: unknown, encoding?: BufferEncoding | null): Buffer {
  return typeof data === 'string' ? Buffer.from(data, encoding ?? 'utf8') : bytesIn(data);
}

/** Checked at once as far as it can be, since opening the file may empty it. */
export function piecesOf(
  data: unknown,
  encoding?: BufferEncoding | null,
): Iterable<unknown> | AsyncIterable<unknown> {
  if (typeof data === 'string' || ArrayBuffer.isView(data)) return [dataOf(data, encoding)];
  if (Array.isArray(data)) return data.map((piece) => dataOf(piece, encoding));
  if (Symbol.iterator in Object(data) || Symbol.asyncIterator in Object(data))
    return data as Iterable<unknown>;
  throw wrongType('data', 'a string, a Buffer, a TypedArray, a DataView or an iterable of them', data);
}

export type NameEncoding = BufferEncoding | 'buffer' | null | undefined;

export function nameIn(name: ByteString, encoding: NameEncoding): string | Buffer {
  return encoding === 'buffer' ? bufferOf(name) : bufferOf(name).toString(encoding ?? 'utf8');
}
