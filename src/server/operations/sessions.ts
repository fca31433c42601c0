// Making, changing and ending sessions (RFC 8881 sections 18.33, 18.34, 18.36 and 18.37;
// draft-eisler-nfsv4-enterprise-apps-01 sections 6 to 8).
import { printable } from '../../base/byte-string.ts';
import { SESSION_CTL, SET_WORKFLOW_TAG } from '../../protocol/operations/drafts.ts';
import {
  BACKCHANNEL_CTL,
  BIND_CONN_TO_SESSION,
  type ChannelAttrs,
  ChannelDirection,
  CREATE_SESSION,
  DESTROY_SESSION,
  SessionFlag,
} from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import { type Context, type Handler, handler } from '../context.ts';
import { refuse } from '../refusal.ts';
import type { ServerSession } from '../state/client.ts';
import { exemptFromFence, principalOf } from './client-id.ts';

const KNOWN_FLAGS = SessionFlag.PERSIST | SessionFlag.CONN_BACK_CHAN | SessionFlag.CONN_RDMA;
/** Room for the RPC header, SEQUENCE and one small operation. */
const SMALLEST_MESSAGE = 256;

function requireUsable({ maxRequestSize, maxResponseSize }: ChannelAttrs): void {
  if (Math.min(maxRequestSize, maxResponseSize) < SMALLEST_MESSAGE) refuse(Status.TOOSMALL);
}

function grantFore({ server }: Context, asked: ChannelAttrs, session?: ServerSession): ChannelAttrs {
  const { record, message, cachedReply, operations, slots } = server.settings.limits;
  requireUsable(asked);
  if (asked.maxRequests === 0 || asked.maxOperations === 0) refuse(Status.INVAL);
  const maxResponseSizeCached = Math.min(
    asked.maxResponseSizeCached,
    asked.maxResponseSize,
    message,
    cachedReply,
  );
  const available = server.clients.slotsAvailable(maxResponseSizeCached, session);
  const maxRequests = Math.min(asked.maxRequests, slots, available);
  if (maxRequests < 1) refuse(Status.NOSPC);
  return {
    headerPadSize: 0,
    maxRequestSize: Math.min(asked.maxRequestSize, record, message),
    maxResponseSize: Math.min(asked.maxResponseSize, record, message),
    maxResponseSizeCached,
    maxOperations: Math.min(asked.maxOperations, operations),
    maxRequests,
    rdmaIrd: undefined,
  };
}

function grantBack({ server }: Context, asked: ChannelAttrs): ChannelAttrs {
  requireUsable(asked);
  const maxRequests = Math.min(asked.maxRequests, server.settings.limits.callbackSlots);
  return { ...asked, headerPadSize: 0, maxRequests, rdmaIrd: undefined };
}

function bindBack({ server, call }: Context, session: ServerSession): void {
  session.backchannel.bind(call.channel);
  // A recall that has been waiting goes out after the reply that tells the client of the binding.
  if (session.client.delegations.size > 0) {
    server.settings.clock.after(0, () => server.delegations.resendRecalls(session.client));
  }
}

/** Grants what it can of csa_flags, and returns csr_flags. */
function applyFlags(context: Context, session: ServerSession, asked: number): number {
  const { server, call } = context;
  const persistent = server.settings.persist && (asked & SessionFlag.PERSIST) !== 0;
  if (session.persistent && !persistent) server.persistentReplies.forget(session.id);
  session.persistent = persistent;
  if (asked & SessionFlag.CONN_BACK_CHAN) bindBack(context, session);
  const granted =
    (persistent ? SessionFlag.PERSIST : 0) |
    (session.backchannel.has(call.channel) ? SessionFlag.CONN_BACK_CHAN : 0) |
    (call.channel.connection.kind === 'rdma' ? asked & SessionFlag.CONN_RDMA : 0);
  // Each bit is the one asked for or the one returned before (section 7 of the draft).
  session.flags = (granted & (asked | session.flags)) | (asked & session.flags);
  return session.flags;
}

export const sessionHandlers: readonly Handler[] = [
  handler(CREATE_SESSION, async (context, args) => {
    const { clients, settings } = context.server;
    let client = clients.get(args.clientid);
    if (client.identity.principal !== principalOf(context) && !client.confirmed) refuse(Status.CLID_INUSE);
    const earlier = client.confirmed ? undefined : clients.ofOwner(client.ownerId, true);
    if (earlier && args.sequenceid === client.nextSequenceid) {
      exemptFromFence(context);
      await clients.destroy(earlier);
      client = clients.get(args.clientid);
    }
    if (args.sequenceid === client.lastCreation?.sequenceid) {
      // A retry comes on a new connection, and its reply says that this one carries callbacks.
      const made = clients.sessions.get(client.lastCreation.sessionId);
      if (made && client.lastCreation.flags & SessionFlag.CONN_BACK_CHAN) bindBack(context, made);
      return client.lastCreation;
    }
    if (args.sequenceid !== client.nextSequenceid) refuse(Status.SEQ_MISORDERED);
    if (args.flags & ~KNOWN_FLAGS) refuse(Status.INVAL);
    if (client.sessions.size >= settings.limits.sessionsPerClient) refuse(Status.NOSPC);
    const [fore, back] = [grantFore(context, args.fore), grantBack(context, args.back)];
    const session = clients.newSession(client, fore, back);
    session.backchannel.configure(args);
    clients.addSession(session);
    clients.renew(client);
    if (!client.confirmed) {
      const { address } = context.call.channel.connection.peer;
      settings.log.info(
        `new client ${printable(client.ownerId)} at ${address}, NFSv4.${context.minorVersion}`,
      );
    }
    client.confirmed = true;
    const flags = applyFlags(context, session, args.flags);
    client.lastCreation = { sessionId: session.id, sequenceid: args.sequenceid, flags, fore, back };
    return client.lastCreation;
  }),

  handler(DESTROY_SESSION, async (context, id) => {
    const { clients, persistentReplies } = context.server;
    if (persistentReplies.deadSlots(id)) return persistentReplies.forget(id);
    const session = clients.session(id);
    if (context.sequenced?.session === session && context.index < context.count - 1)
      refuse(Status.NOT_ONLY_OP);
    exemptFromFence(context);
    await session.fence();
    if (!context.server.stopped) clients.removeSession(session);
  }),

  handler(BIND_CONN_TO_SESSION, (context, { sessionId, direction, useRdma }) => {
    const { server, call } = context;
    const granted = direction === ChannelDirection.BACK_OR_BOTH ? ChannelDirection.BOTH : direction;
    if (granted < ChannelDirection.FORE || granted > ChannelDirection.BOTH) refuse(Status.INVAL);
    if (server.persistentReplies.deadSlots(sessionId)) {
      // The client must get as far as its retries.
      return { sessionId, direction: granted, useRdma: false };
    }
    const session = server.clients.session(sessionId);
    if (granted & ChannelDirection.BACK) bindBack(context, session);
    else session.backchannel.unbind(call.channel);
    return { sessionId, direction: granted, useRdma: useRdma && call.channel.connection.kind === 'rdma' };
  }),

  handler(BACKCHANNEL_CTL, ({ sequence }, args) => sequence.session.backchannel.configure(args)),

  handler(SET_WORKFLOW_TAG, ({ sequence }, tag) => {
    sequence.session.workflowTag = sequence.workflowTag = tag;
  }),

  handler(SESSION_CTL, (context, args) => {
    const { session, slot, slotid } = context.sequence;
    if (slotid !== 0 || args.flags & ~KNOWN_FLAGS) refuse(Status.INVAL);
    const [fore, back] = [grantFore(context, args.fore, session), grantBack(context, args.back)];
    if (
      fore.maxRequests < session.fore.maxRequests &&
      session.slots.some((other) => other !== slot && other.running)
    ) {
      refuse(Status.FORE_CHAN_BUSY);
    }
    if (back.maxRequests < session.backchannel.attrs.maxRequests && session.backchannel.busy) {
      refuse(Status.BACK_CHAN_BUSY);
    }
    session.resize(fore);
    session.targetHighestSlotid = Number.POSITIVE_INFINITY;
    session.backchannel.resize(back);
    return { flags: applyFlags(context, session, args.flags), fore, back };
  }),
];
