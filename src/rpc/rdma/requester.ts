// The calling half of a connection: credits (RFC 8166 section 3.3.1) and the chunks of each call.
//
// A large call's memory is registered just before it is sent, to the byte, and withdrawn before anyone
// hears of its reply; a small call's is copied. Registering the cache's slabs once would be cheaper,
// but would let the server read and write every file in them at any time.
import type { Region } from '../../sys/rdma/verbs.ts';
import { type Encoded, totalLength } from '../../xdr/writer.ts';
import type { Received, ReplyRoom } from '../transport.ts';
import { type CallPlan, inlinePlan, planCall } from './call-plan.ts';
import type { CallDirection, End } from './end.ts';
import {
  type Chunk,
  encodeHeader,
  type Message,
  Procedure,
  type RdmaSegment,
  SHORTEST_HEADER,
  startsWithXid,
} from './header.ts';
import { KeptBuffers } from './kept-buffers.ts';
import { Credits, type Registration, type Wanted } from './link.ts';

interface SentCall {
  readonly registration: Registration;
  readonly sink: Region | undefined;
  readonly reply: Region | undefined;
  /** Set if the regions are kept buffers, out of which the reply must be copied. */
  readonly copyTo: Pick<CallPlan, 'sink'> | undefined;
}

function segmentOf(region: Region): RdmaSegment {
  return { handle: region.remoteKey, length: region.buffer.length, offset: region.address };
}

/** The part of an offered chunk that the responder says it wrote; `undefined` if that cannot be so. */
function written(returned: Chunk | undefined, offered: Region | undefined): Buffer | undefined {
  const [segment, ...others] = returned ?? [];
  if (others.length > 0) return undefined;
  if (!segment?.length) return Buffer.alloc(0);
  if (segment.handle !== offered?.remoteKey || segment.length > offered.buffer.length) return undefined;
  return offered.buffer.subarray(0, segment.length);
}

function assemble(message: Message, call: SentCall): Received | undefined {
  if (message.reads.length > 0 || message.writes.length > 1) return undefined;
  let bytes = message.inline ?? written(message.reply, call.reply);
  let placed = written(message.writes[0], call.sink);
  if (!bytes || !placed) return undefined;
  if (call.copyTo) {
    const { sink } = call.copyTo;
    if (!message.inline) bytes = Buffer.from(bytes);
    if (sink) placed = sink.subarray(0, placed.copy(sink));
  }
  if (!startsWithXid(bytes, message.xid)) return undefined;
  return { bytes, placed: placed.length > 0 ? placed : undefined };
}

export class Requester {
  private readonly end: End;
  private readonly direction: CallDirection;
  private readonly kept: KeptBuffers;
  /** One, until the first reply says more (section 3.3.3). */
  private granted = 1;
  /** Credits taken by calls that are sent or wait for memory. */
  private taken = 0;
  private readonly waiting: { readonly xid: number; readonly plan: CallPlan }[] = [];
  private readonly sent: Map<number, SentCall> = new Map();

  constructor(end: End, direction: CallDirection) {
    this.end = end;
    this.direction = direction;
    this.kept = new KeptBuffers(end.link);
  }

  call(xid: number, message: Encoded, room: ReplyRoom): void {
    const { link, listener, thresholds } = this.end;
    if (!link.isOpen) return;
    if (this.direction === 'backward' && SHORTEST_HEADER + message.length > thresholds.send) {
      queueMicrotask(() =>
        listener.failed(xid, `a callback of ${message.length} bytes is too long for RDMA`),
      );
      return;
    }
    const plan = this.direction === 'forward' ? planCall(message, room, thresholds) : inlinePlan(message);
    this.waiting.push({ xid, plan });
    this.sendWaiting();
  }

  replied(message: Message): void {
    const call = this.finish(message.xid, message.credits);
    if (!call) return;
    // Before another call can take the kept buffers.
    const received = assemble(message, call);
    this.sendWaiting();
    if (!this.end.link.isOpen) return;
    if (!received) {
      this.end.listener.failed(message.xid, 'the reply does not match the RDMA chunks of its call');
      return;
    }
    this.end.counters.inlineBytes += received.bytes.length;
    this.end.counters.directBytes += received.placed?.length ?? 0;
    this.end.listener.message(received);
  }

  refused(xid: number, credits: number, cause: string): void {
    if (!this.finish(xid, credits)) return;
    this.sendWaiting();
    if (this.end.link.isOpen) this.end.listener.failed(xid, cause);
  }

  private finish(xid: number, credits: number): SentCall | undefined {
    const call = this.sent.get(xid);
    if (!call) return undefined;
    this.sent.delete(xid);
    // A grant of zero is forbidden, and would stop the connection for good.
    this.granted = Math.min(Math.max(credits, 1), Credits[this.direction]);
    this.taken--;
    return call.registration.release() ? call : undefined;
  }

  private sendWaiting(): void {
    while (this.taken < this.granted) {
      const next = this.waiting.shift();
      if (!next) return;
      const { xid, plan } = next;
      this.taken++;
      const lent = this.kept.lend(plan);
      if (lent) {
        this.send(xid, plan, lent, true);
        continue;
      }
      const wanted = plan.read.map((part): Wanted => [part, 'peer-reads']);
      if (plan.sink) wanted.push([plan.sink, 'peer-writes']);
      if (plan.replyLength) wanted.push([plan.replyLength, 'peer-writes']);
      this.end.link.register(wanted, (registration) => this.send(xid, plan, registration, false));
    }
  }

  private send(xid: number, plan: CallPlan, registration: Registration, copied: boolean): void {
    // The grant may have shrunk while this call waited for memory.
    if (this.sent.size >= this.granted) {
      this.taken--;
      this.waiting.unshift({ xid, plan });
      registration.release();
      return;
    }
    const reads = copied ? Math.min(plan.read.length, 1) : plan.read.length;
    const segments = registration.regions.slice(0, reads).map(segmentOf);
    const sink = plan.sink ? registration.regions[reads] : undefined;
    const reply = plan.replyLength ? registration.regions.at(-1) : undefined;
    const procedure = plan.inline ? Procedure.RDMA_MSG : Procedure.RDMA_NOMSG;
    const header = encodeHeader(xid, Credits[this.direction], procedure, {
      reads: [{ position: plan.position, segments }],
      writes: sink ? [[segmentOf(sink)]] : [],
      reply: reply && [segmentOf(reply)],
    });
    this.end.counters.inlineBytes += totalLength(plan.inline ?? plan.read);
    if (plan.inline) this.end.counters.directBytes += totalLength(plan.read);
    this.sent.set(xid, { registration, sink, reply, copyTo: copied ? plan : undefined });
    this.end.link.send([header, ...(plan.inline ?? [])]);
  }
}
