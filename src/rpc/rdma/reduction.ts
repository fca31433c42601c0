// Taking a payload out of an XDR stream so that it can travel in a chunk (RFC 8166 section 3.4).
import { type Encoded, type PayloadMark, padding } from '../../xdr/writer.ts';
import { MOST_SEGMENTS_SENT } from './header.ts';

export interface Reduced {
  readonly payload: readonly Buffer[];
  /** The stream with the payload's length, but without its data and padding (section 3.4.4.4). */
  readonly rest: readonly Buffer[];
}

export function reduce({ parts }: Encoded, mark: PayloadMark): Reduced {
  const end = mark.firstPart + mark.partCount;
  const [next, ...later] = parts.slice(end);
  const after = next ? [next.subarray(padding(mark.length)), ...later] : [];
  return { payload: parts.slice(mark.firstPart, end), rest: [...parts.slice(0, mark.firstPart), ...after] };
}

/** The same bytes in few enough buffers for one chunk. Views that touch are joined; copying is the last resort. */
export function gather(parts: readonly Buffer[]): Buffer[] {
  const joined: Buffer[] = [];
  for (const part of parts) {
    const last = joined.at(-1);
    if (last?.buffer === part.buffer && last.byteOffset + last.length === part.byteOffset) {
      joined[joined.length - 1] = Buffer.from(last.buffer, last.byteOffset, last.length + part.length);
    } else if (part.length > 0) joined.push(part);
  }
  if (joined.length <= MOST_SEGMENTS_SENT) return joined;
  return [...joined.slice(0, MOST_SEGMENTS_SENT - 1), Buffer.concat(joined.slice(MOST_SEGMENTS_SENT - 1))];
}
