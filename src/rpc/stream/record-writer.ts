// Marks messages as records (RFC 5531 section 11) and gathers them for one system call.
import { type Encoded, putU32 } from '../../xdr/writer.ts';
import { LAST_FRAGMENT, MARK_BYTES } from './record-reader.ts';

/** A part below this size is cheaper to copy than to pass as a piece of its own. */
const COPIED_BYTES = 2048;

/** The records of the messages: small parts run together, and file data stays where it is. */
export function frame(messages: readonly Encoded[]): Buffer[] {
  let copied = 0;
  for (const { parts } of messages) {
    copied += MARK_BYTES;
    for (const part of parts) if (part.length < COPIED_BYTES) copied += part.length;
  }
  const small = Buffer.allocUnsafe(copied);
  const pieces: Buffer[] = [];
  let start = 0;
  let at = 0;
  for (const { parts, length } of messages) {
    putU32(small, at, LAST_FRAGMENT | length);
    at += MARK_BYTES;
    for (const part of parts) {
      if (part.length < COPIED_BYTES) {
        small.set(part, at);
        at += part.length;
        continue;
      }
      if (at > start) pieces.push(small.subarray(start, at));
      pieces.push(part);
      start = at;
    }
  }
  if (at > start) pieces.push(start === 0 ? small : small.subarray(start));
  return pieces;
}

/** Puts all the records into `buffer`, and yields their length: 0 if they do not fit. */
export function frameInto(buffer: Buffer, messages: readonly Encoded[]): number {
  let at = 0;
  for (let index = 0; index < messages.length; index++) {
    const { parts, length } = messages[index] as Encoded;
    if (at + MARK_BYTES + length > buffer.length) return 0;
    putU32(buffer, at, LAST_FRAGMENT | length);
    at += MARK_BYTES;
    for (let each = 0; each < parts.length; each++) {
      const part = parts[each] as Buffer;
      buffer.set(part, at);
      at += part.length;
    }
  }
  return at;
}
