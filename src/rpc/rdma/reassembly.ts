// Where the Read chunks of a call belong in its XDR stream (RFC 8166 sections 3.4.5 and 3.5.3).
import { padding } from '../../xdr/writer.ts';
import { type Chunk, chunkLength, type Message } from './header.ts';

/** Twice the usual largest WRITE. A longer call is refused before any memory is taken for it. */
export const LONGEST_CALL = 2 * 1024 * 1024;

export interface Reassembly {
  /** Of the buffer to pull into. */
  readonly size: number;
  readonly pulls: readonly { readonly chunk: Chunk; readonly start: number }[];
  readonly payloadBytes: number;
  /** Once the pulls are done, fills in what lies between them and returns the call. */
  finish(buffer: Buffer): Buffer;
}

/** `undefined` if the chunks overlap, leave gaps or are too long. */
export function planReassembly({ inline, reads }: Message): Reassembly | undefined {
  const whole = reads[0]?.position === 0 ? reads[0].segments : undefined;
  if ((whole === undefined) === (inline === undefined)) return undefined;
  const reducedLength = inline?.length ?? chunkLength(whole ?? []);
  const pulls: { chunk: Chunk; start: number }[] = [];
  const copies: { from: number; to: number; length: number }[] = [];
  let [from, to, payloadBytes] = [0, 0, 0];
  for (const { position, segments } of reads.slice(whole ? 1 : 0)) {
    const before = position - to;
    if (before < 0 || from + before > reducedLength) return undefined;
    copies.push({ from, to, length: before });
    pulls.push({ chunk: segments, start: position });
    const length = chunkLength(segments);
    payloadBytes += length;
    from += before;
    to = position + length + padding(length);
  }
  copies.push({ from, to, length: reducedLength - from });
  const length = to + reducedLength - from;
  if (length < 8 || length > LONGEST_CALL) return undefined;
  // A position-zero chunk that others must be spliced into is first pulled to the space after the call.
  const reducedAt = pulls.length > 0 ? length : 0;
  if (whole) pulls.push({ chunk: whole, start: reducedAt });
  return {
    size: whole ? reducedAt + reducedLength : length,
    pulls,
    payloadBytes,
    finish(buffer: Buffer): Buffer {
      const reduced = inline ?? buffer.subarray(reducedAt);
      for (const copy of copies) reduced.copy(buffer, copy.to, copy.from, copy.from + copy.length);
      return buffer.subarray(0, length);
    },
  };
}
