// SEQUENCE (RFC 8881 sections 2.10.6 and 18.46), and SEQUENCE_QUERY from the calibration draft.
import type { SEQUENCE_QUERY } from '../../protocol/operations/drafts.ts';
import { SEQUENCE, type SequenceArgs, type SequenceResult } from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import { type Context, type Handler, handler } from '../context.ts';
import { refuse } from '../refusal.ts';
import { replayOf } from '../state/cached-reply.ts';
import type { ReplySlot } from '../state/session.ts';
import { principalOf } from './client-id.ts';

const BYTES_COMPARED = 1024;
const SEQUENCE_RESULT_SIZE = 44;

/** Of the user and the start of what follows SEQUENCE, whose own arguments may differ in a retry. */
function digestOf(context: Context): number {
  const { buffer } = context.call.args;
  const start = context.steps[0]?.end ?? 0;
  const end = Math.min(buffer.length, start + BYTES_COMPARED);
  let digest = Math.imul(principalOf(context) ^ 0x811c9dc5, 0x01000193) ^ context.count;
  for (let at = start; at < end; at++) digest = Math.imul(digest ^ (buffer[at] as number), 0x01000193);
  return digest;
}

function replay(context: Context, slot: ReplySlot): void {
  if (slot.running) refuse(Status.DELAY);
  if (slot.digest === undefined) refuse(Status.SEQ_MISORDERED);
  if (slot.digest !== digestOf(context)) refuse(Status.SEQ_FALSE_RETRY);
  context.replay = slot.reply ? replayOf(slot.reply) : 'uncached';
}

function sequence(context: Context, args: SequenceArgs): SequenceResult {
  const { clients, persistentReplies } = context.server;
  const { sessionId, slotid, sequenceid, cacheThis } = args;
  const session = clients.sessions.get(sessionId);
  if (!session) {
    const slot = (persistentReplies.deadSlots(sessionId) ?? refuse(Status.BADSESSION)).get(slotid);
    if (slot?.sequenceid !== sequenceid) refuse(Status.DEADSESSION);
    replay(context, slot);
    return { ...args, targetHighestSlotid: args.highestSlotid, statusFlags: 0 };
  }
  // Not BADSESSION yet: that would tell the client that the fence is complete.
  if (session.closing) refuse(Status.DELAY);
  if (context.count > session.fore.maxOperations) refuse(Status.TOO_MANY_OPS);
  if (context.call.args.buffer.length > session.fore.maxRequestSize) refuse(Status.REQ_TOO_BIG);
  const slot = session.slots[slotid] ?? refuse(Status.BADSLOT);
  if (sequenceid === slot.sequenceid) replay(context, slot);
  else if (sequenceid !== (slot.sequenceid + 1) >>> 0) refuse(Status.SEQ_MISORDERED);
  else if (slot.running) refuse(Status.DELAY);
  else {
    // A SEQUENCE that fails must leave its slot as it was.
    session.checkReplyLength(context.replyLength + SEQUENCE_RESULT_SIZE, cacheThis);
    const digest = digestOf(context);
    if (cacheThis && session.persistent) {
      persistentReplies.save(sessionId, slotid, { sequenceid, digest, reply: undefined, running: true });
    }
    session.begin(slot, sequenceid, digest);
    context.sequenced = { session, slot, slotid, cacheThis, workflowTag: session.workflowTag };
  }
  clients.renew(session.client);
  const highestSlotid = session.slots.length - 1;
  return {
    sessionId,
    sequenceid,
    slotid,
    highestSlotid,
    targetHighestSlotid: Math.min(highestSlotid, session.targetHighestSlotid),
    statusFlags: session.client.statusFlags(session),
  };
}

export const sequenceHandlers: readonly Handler[] = [handler(SEQUENCE, sequence)];

/** It changes nothing and renews no lease (section 2.1.4 of the draft). */
export function sequenceQueryHandler(query: (typeof SEQUENCE_QUERY)[1]): Handler {
  return handler(query, ({ server }, { sessionId, slotid }) => {
    const slot = server.clients.session(sessionId).slots[slotid] ?? refuse(Status.BADSLOT);
    return { sessionId, slotid, sequenceid: slot.sequenceid };
  });
}
