// A reply as a slot keeps it. It remembers where its payload lies, since a retry over RDMA brings a new
// Write chunk that the payload must go into.
import type { Encoded } from '../../xdr/writer.ts';

export interface CachedReply {
  readonly bytes: Buffer;
  readonly payload: { readonly position: number; readonly length: number } | undefined;
}

export function cachedReply({ parts, payload }: Encoded): CachedReply {
  return {
    bytes: Buffer.concat(parts),
    payload: payload && { position: payload.position, length: payload.length },
  };
}

export function replayOf({ bytes, payload }: CachedReply): Encoded {
  if (!payload) return { parts: [bytes], length: bytes.length, payload: undefined };
  const [start, end] = [payload.position, payload.position + payload.length];
  return {
    parts: [bytes.subarray(0, start), bytes.subarray(start, end), bytes.subarray(end)],
    length: bytes.length,
    payload: { ...payload, firstPart: 1, partCount: 1 },
  };
}
