// The transport header of RPC-over-RDMA version 1 (RFC 8166 section 4).
import { XdrError, XdrReader } from '../../xdr/reader.ts';
import { flatten, XdrWriter } from '../../xdr/writer.ts';

export const VERSION = 1;
export const Procedure = { RDMA_MSG: 0, RDMA_NOMSG: 1, RDMA_ERROR: 4 } as const;
const ERR_VERS = 1;
const ERR_CHUNK = 2;

/** Of a header with no chunks. */
export const SHORTEST_HEADER = 28;
/** What every NFS server takes in one chunk (RFC 8267 section 6.4.2). */
export const MOST_SEGMENTS_SENT = 16;
/** In one chunk or one Read list from a peer. */
const MOST_SEGMENTS_TAKEN = 128;
const MOST_WRITE_CHUNKS = 8;

export interface RdmaSegment {
  readonly handle: number;
  readonly length: number;
  readonly offset: bigint;
}

export type Chunk = readonly RdmaSegment[];

export interface ReadChunk {
  readonly position: number;
  readonly segments: Chunk;
}

export interface ChunkLists {
  readonly reads: readonly ReadChunk[];
  readonly writes: readonly Chunk[];
  readonly reply: Chunk | undefined;
}

export const NO_CHUNKS: ChunkLists = { reads: [], writes: [], reply: undefined };

export interface Message extends ChunkLists {
  readonly kind: 'message';
  readonly xid: number;
  readonly credits: number;
  /** What follows the header; `undefined` for RDMA_NOMSG, whose RPC message is in a chunk. */
  readonly inline: Buffer | undefined;
}

export type Decoded =
  | Message
  | { readonly kind: 'error'; readonly xid: number; readonly credits: number; readonly cause: string }
  /** Earns an RDMA_ERROR if it was a call. */
  | { readonly kind: 'invalid'; readonly xid: number; readonly version: number }
  | { readonly kind: 'discard' };

export function chunkLength(chunk: Chunk): number {
  return chunk.reduce((sum, segment) => sum + segment.length, 0);
}

export function hasChunks({ reads, writes, reply }: ChunkLists): boolean {
  return reads.length > 0 || writes.length > 0 || reply !== undefined;
}

/** From the number of Read segments, and of the segments in each Write chunk and in the Reply chunk. */
export function headerLength(reads: number, writes: readonly number[], reply: number | undefined): number {
  const writeList = writes.reduce((sum, segments) => sum + 8 + 16 * segments, 0);
  return SHORTEST_HEADER + 24 * reads + writeList + (reply === undefined ? 0 : 4 + 16 * reply);
}

function writeSegment(writer: XdrWriter, segment: RdmaSegment): void {
  writer.u32(segment.handle);
  writer.u32(segment.length);
  writer.u64(segment.offset);
}

function writeChunk(writer: XdrWriter, chunk: Chunk): void {
  writer.bool(true);
  writer.u32(chunk.length);
  for (const segment of chunk) writeSegment(writer, segment);
}

export function encodeHeader(xid: number, credits: number, procedure: number, lists: ChunkLists): Buffer {
  const writer = new XdrWriter();
  for (const word of [xid, VERSION, credits, procedure]) writer.u32(word);
  for (const { position, segments } of lists.reads) {
    for (const segment of segments) {
      writer.bool(true);
      writer.u32(position);
      writeSegment(writer, segment);
    }
  }
  writer.bool(false);
  for (const chunk of lists.writes) writeChunk(writer, chunk);
  writer.bool(false);
  if (lists.reply) writeChunk(writer, lists.reply);
  else writer.bool(false);
  return flatten(writer.finish());
}

/** ERR_VERS if the call's `version` is not ours, else ERR_CHUNK (section 4.5). */
export function encodeError(xid: number, credits: number, version: number = VERSION): Buffer {
  const writer = new XdrWriter();
  const error = version === VERSION ? [ERR_CHUNK] : [ERR_VERS, VERSION, VERSION];
  for (const word of [xid, version, credits, Procedure.RDMA_ERROR, ...error]) writer.u32(word);
  return flatten(writer.finish());
}

function readSegment(reader: XdrReader): RdmaSegment {
  const segment = { handle: reader.u32(), length: reader.u32(), offset: reader.u64() };
  if (segment.offset + BigInt(segment.length) > 2n ** 64n) throw new XdrError('a segment wraps around');
  return segment;
}

function readChunk(reader: XdrReader): Chunk {
  return Array.from({ length: reader.length(MOST_SEGMENTS_TAKEN) }, () => readSegment(reader));
}

function readLists(reader: XdrReader): ChunkLists {
  const reads: { position: number; segments: RdmaSegment[] }[] = [];
  for (let count = 0; reader.bool(); count++) {
    const position = reader.u32();
    if (count === MOST_SEGMENTS_TAKEN || position % 4 !== 0) throw new XdrError('a bad Read list');
    if (reads.at(-1)?.position !== position) reads.push({ position, segments: [] });
    reads.at(-1)?.segments.push(readSegment(reader));
  }
  const writes: Chunk[] = [];
  while (reader.bool()) {
    if (writes.length === MOST_WRITE_CHUNKS) throw new XdrError('too many Write chunks');
    writes.push(readChunk(reader));
  }
  return { reads, writes, reply: reader.bool() ? readChunk(reader) : undefined };
}

/** `undefined` for an error that cannot be read. */
function errorCause(rest: Buffer): string | undefined {
  const code = rest.length >= 4 ? rest.readUInt32BE(0) : undefined;
  if (code === ERR_CHUNK) return 'ERR_CHUNK: the call or its reply did not fit its RDMA chunks';
  if (code !== ERR_VERS || rest.length < 12) return undefined;
  return `ERR_VERS: the peer speaks RPC-over-RDMA versions ${rest.readUInt32BE(4)} to ${rest.readUInt32BE(8)}`;
}

export function decodeHeader(bytes: Buffer): Decoded {
  if (bytes.length < 16) return { kind: 'discard' };
  const reader = new XdrReader(bytes);
  const [xid, version, credits, procedure] = [reader.u32(), reader.u32(), reader.u32(), reader.u32()];
  if (procedure === Procedure.RDMA_ERROR) {
    const cause = errorCause(bytes.subarray(reader.position));
    return cause ? { kind: 'error', xid, credits, cause } : { kind: 'discard' };
  }
  if (bytes.length < SHORTEST_HEADER) return { kind: 'discard' };
  const invalid: Decoded = { kind: 'invalid', xid, version };
  if (version !== VERSION || procedure > Procedure.RDMA_NOMSG) return invalid;
  let lists: ChunkLists;
  try {
    lists = readLists(reader);
  } catch (error) {
    if (error instanceof XdrError) return invalid;
    throw error;
  }
  const inline = procedure === Procedure.RDMA_MSG ? bytes.subarray(reader.position) : undefined;
  if (inline ? !startsWithXid(inline, xid) : !hasChunks(lists)) return invalid;
  return { kind: 'message', xid, credits, inline, ...lists };
}

/** Whether `stream` is long enough to be an RPC message, and is the one that the header announced. */
export function startsWithXid(stream: Buffer, xid: number): boolean {
  return stream.length >= 8 && stream.readUInt32BE(0) === xid;
}
