// Decides which parts of a call and of its reply travel in chunks (RFC 8166 section 3.5).
import { type Encoded, flatten, padding, totalLength } from '../../xdr/writer.ts';
import type { ReplyRoom } from '../transport.ts';
import { headerLength, SHORTEST_HEADER } from './header.ts';
import type { Thresholds } from './private-data.ts';
import { gather, reduce } from './reduction.ts';

export interface CallPlan {
  /** `undefined` for a Long Call, which is all in a Read chunk at position zero. */
  readonly inline: readonly Buffer[] | undefined;
  /** The segments of the one Read chunk, if any. */
  readonly read: readonly Buffer[];
  readonly position: number;
  /** The Write chunk. */
  readonly sink: Buffer | undefined;
  /** The size of the Reply chunk, or 0 for none. */
  readonly replyLength: number;
}

export function inlinePlan(message: Encoded): CallPlan {
  return { inline: message.parts, read: [], position: 0, sink: undefined, replyLength: 0 };
}

function planReply(room: ReplyRoom, threshold: number): Pick<CallPlan, 'sink' | 'replyLength'> {
  const data = room.sink?.buffer.length ?? 0;
  if (SHORTEST_HEADER + room.limit + data + padding(data) <= threshold)
    return { sink: undefined, replyLength: 0 };
  const sink = data > 0 ? room.sink?.buffer : undefined;
  const restFits = headerLength(0, sink ? [1] : [], undefined) + room.limit <= threshold;
  return { sink, replyLength: restFits ? 0 : room.limit };
}

export function planCall(message: Encoded, room: ReplyRoom, thresholds: Thresholds): CallPlan {
  const reply = planReply(room, thresholds.receive);
  const fits = (reads: number, length: number): boolean =>
    headerLength(reads, reply.sink ? [1] : [], reply.replyLength ? 1 : undefined) + length <= thresholds.send;
  if (fits(0, message.length)) return { ...inlinePlan(message), ...reply };
  if (message.payload) {
    const { payload, rest } = reduce(message, message.payload);
    const read = gather(payload);
    if (fits(read.length, totalLength(rest))) {
      return { inline: rest, read, position: message.payload.position, ...reply };
    }
  }
  return { inline: undefined, read: [flatten(message)], position: 0, ...reply };
}
