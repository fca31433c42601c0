// The answering half of a connection: pulls a call's Read chunks, and pushes its reply into the
// Write and Reply chunks that came with it (RFC 8166 sections 3.4.5, 3.4.6 and 3.5.3).
import { ErrnoError } from '../../base/errors.ts';
import type { Region } from '../../sys/rdma/verbs.ts';
import { type Encoded, totalLength } from '../../xdr/writer.ts';
import type { CallDirection, End } from './end.ts';
import {
  type Chunk,
  type ChunkLists,
  chunkLength,
  encodeError,
  encodeHeader,
  hasChunks,
  headerLength,
  type Message,
  NO_CHUNKS,
  Procedure,
  startsWithXid,
} from './header.ts';
import { Credits, type RdmaTransfer, type Wanted } from './link.ts';
import { planReassembly } from './reassembly.ts';
import { gather, type Reduced, reduce } from './reduction.ts';

/** Pairs the bytes of `regions`, from `start` on, with those of `chunk`, until either runs out. */
function transfersFor(
  direction: RdmaTransfer['direction'],
  regions: readonly Region[],
  start: number,
  chunk: Chunk,
): RdmaTransfer[] {
  const transfers: RdmaTransfer[] = [];
  let [index, at] = [0, start];
  for (const segment of chunk) {
    for (let done = 0; done < segment.length; ) {
      const region = regions[index];
      if (!region) return transfers;
      const length = Math.min(segment.length - done, region.buffer.length - at);
      const remote = { handle: segment.handle, offset: segment.offset + BigInt(done) };
      transfers.push({ direction, region, start: at, length, remote });
      done += length;
      at += length;
      if (at === region.buffer.length) [index, at] = [index + 1, 0];
    }
  }
  return transfers;
}

/** The chunk as it is returned: each segment's length says how much of `bytes` went into it. */
function filled(chunk: Chunk, bytes: number): Chunk {
  let left = bytes;
  return chunk.map((segment) => {
    const length = Math.min(left, segment.length);
    left -= length;
    return { ...segment, length };
  });
}

export class Responder {
  private readonly end: End;
  private readonly direction: CallDirection;
  private readonly credits: number;
  /** The chunks that unanswered calls offered for their replies. */
  private readonly offers: Map<number, ChunkLists> = new Map();
  /** Calls being pulled and replies being pushed. */
  private moving = 0;

  constructor(end: End, direction: CallDirection) {
    this.end = end;
    this.direction = direction;
    this.credits = Credits[direction];
  }

  called(message: Message): void {
    // Some slack: Linux takes back the credit of a call that was interrupted, before its reply.
    if (this.offers.size + this.moving >= 4 * this.credits) {
      this.end.link.close(
        new ErrnoError('EPROTO', 'the peer has more calls in flight than its RDMA credits allow'),
      );
    } else if (this.direction === 'backward' && hasChunks(message)) this.refuse(message.xid);
    else if (message.inline && message.reads.length === 0) this.deliver(message, message.inline, 0);
    else this.pull(message);
  }

  refuse(xid: number, version?: number): void {
    this.end.link.send([encodeError(xid, this.credits, version)]);
  }

  reply(xid: number, message: Encoded): void {
    const offer = this.offers.get(xid) ?? NO_CHUNKS;
    this.offers.delete(xid);
    // An empty Write chunk asks for the payload inline (RFC 8267 section 6.4.1).
    const writeChunk = offer.writes[0] ?? [];
    const { payload, rest }: Reduced =
      message.payload && writeChunk.length > 0
        ? reduce(message, message.payload)
        : { payload: [], rest: message.parts };
    const [payloadBytes, restBytes] = [totalLength(payload), totalLength(rest)];
    const writes = offer.writes.map((chunk, index) => filled(chunk, index === 0 ? payloadBytes : 0));
    const segmentCounts = writes.map((chunk) => chunk.length);
    const { link, thresholds, counters } = this.end;
    const isShort = headerLength(0, segmentCounts, undefined) + restBytes <= thresholds.send;
    const replyChunk = offer.reply ?? [];
    const fitsLong =
      restBytes <= chunkLength(replyChunk) &&
      headerLength(0, segmentCounts, replyChunk.length) <= thresholds.send;
    if (payloadBytes > chunkLength(writeChunk) || !(isShort || fitsLong)) {
      this.refuse(xid);
      return;
    }
    const lists = { reads: [], writes, reply: isShort ? undefined : filled(replyChunk, restBytes) };
    const procedure = isShort ? Procedure.RDMA_MSG : Procedure.RDMA_NOMSG;
    const header = encodeHeader(xid, this.credits, procedure, lists);
    const data = gather(payload);
    const wanted = [...data, ...(isShort ? [] : [Buffer.concat(rest)])].map(
      (part): Wanted => [part, 'local'],
    );
    this.moving++;
    link.register(wanted, ({ regions, release }) => {
      const transfers = [
        ...transfersFor('write', regions.slice(0, data.length), 0, writeChunk),
        ...transfersFor('write', regions.slice(data.length), 0, replyChunk),
      ];
      link.transfer(transfers, () => {
        this.moving--;
        release();
      });
      counters.inlineBytes += restBytes;
      counters.directBytes += payloadBytes;
      link.send(isShort ? [header, ...rest] : [header]);
    });
  }

  private pull(message: Message): void {
    const plan = planReassembly(message);
    if (!plan) {
      this.refuse(message.xid);
      return;
    }
    const { link } = this.end;
    this.moving++;
    link.register([[plan.size, 'incoming']], ({ regions, release }) => {
      const transfers = plan.pulls.flatMap(({ chunk, start }) => transfersFor('read', regions, start, chunk));
      link.transfer(transfers, () => {
        this.moving--;
        if (!release()) return;
        const bytes = plan.finish((regions[0] as Region).buffer);
        if (startsWithXid(bytes, message.xid)) this.deliver(message, bytes, plan.payloadBytes);
        else this.refuse(message.xid);
      });
    });
  }

  private deliver({ xid, writes, reply }: Message, bytes: Buffer, payloadBytes: number): void {
    this.offers.set(xid, { reads: [], writes, reply });
    this.end.counters.inlineBytes += bytes.length - payloadBytes;
    this.end.counters.directBytes += payloadBytes;
    this.end.listener.message({ bytes });
  }
}
