// Quirks in client IDs, sessions and the backchannel (RFC 8881 section 2.10).

import type { ByteString } from '../../base/byte-string.ts';
import * as drafts from '../../protocol/operations/drafts.ts';
import {
  BIND_CONN_TO_SESSION,
  ChannelDirection,
  CREATE_SESSION,
  EXCHANGE_ID,
  ExchangeFlag,
  RECLAIM_COMPLETE,
  SEQUENCE,
  SequenceFlag,
  SessionFlag,
} from '../../protocol/operations/session.ts';
import { OPEN } from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import type { Channel } from '../../rpc/channel.ts';
import type { Context } from '../context.ts';
import { refuse } from '../refusal.ts';
import type { ClientRecord, ServerSession } from '../state/client.ts';
import { after, around, before, type Quirk, refusing } from './quirk.ts';

const DRAFT_OPERATIONS = [
  drafts.INITIALIZE,
  drafts.IO_ADVICE,
  drafts.READ_WITH_ADVICE,
  drafts.WRITE_WITH_ADVICE,
  drafts.SET_WORKFLOW_TAG,
  drafts.SESSION_CTL,
  drafts.SEQUENCE_QUERY[1],
  drafts.SEQUENCE_QUERY[2],
];

export const noDrafts = (): Quirk => ({
  wrappers: [
    ...refusing(Status.OP_ILLEGAL, ...DRAFT_OPERATIONS),
    around(EXCHANGE_ID, async (_, args, run) => {
      if (args.flags & ExchangeFlag.SUPP_FENCE_OPS) refuse(Status.INVAL);
      const result = await run(args);
      return { ...result, flags: (result.flags & ~ExchangeFlag.SUPP_FENCE_OPS) >>> 0 };
    }),
  ],
});

export const hangsUpOnDrafts = (): Quirk => ({
  wrappers: DRAFT_OPERATIONS.map((operation) =>
    before<unknown, unknown>(operation, ({ call }) => {
      call.channel.close();
      refuse(Status.OP_ILLEGAL);
    }),
  ),
});

export const noCallbacks = (): Quirk => ({
  settings: { delegations: false },
  wrappers: [
    around(CREATE_SESSION, (_, args, run) =>
      run({ ...args, flags: (args.flags & ~SessionFlag.CONN_BACK_CHAN) >>> 0 }),
    ),
    around(BIND_CONN_TO_SESSION, (_, args, run) => {
      // Section 18.34.3 lets a server narrow only this one.
      if (args.direction === ChannelDirection.FORE_OR_BOTH)
        return run({ ...args, direction: ChannelDirection.FORE });
      return args.direction === ChannelDirection.FORE ? run(args) : refuse(Status.INVAL);
    }),
  ],
});

export const noPathDown = (): Quirk => ({
  wrappers: [
    after(SEQUENCE, (_, result) => ({
      ...result,
      statusFlags: result.statusFlags & ~(SequenceFlag.CB_PATH_DOWN | SequenceFlag.CB_PATH_DOWN_SESSION),
    })),
  ],
});

export function noReclaimComplete(): Quirk {
  const complete = ({ server, client }: Context): void => {
    if (!client.reclaimComplete) server.grace.complete(client);
  };
  return {
    wrappers: [
      before(RECLAIM_COMPLETE, (context) => {
        complete(context);
        refuse(Status.NOTSUPP);
      }),
      // Such a server cannot wait for the operation, which a client may have given up sending.
      before(OPEN, (context, { claim }) => {
        if (claim.kind === 'null' || claim.kind === 'fh') complete(context);
      }),
    ],
  };
}

/** The nodes of a cluster share client IDs and their state, but not sessions (section 2.10.5). */
export function movingAddress(): Quirk {
  const connections = new WeakMap<ServerSession, Set<Channel>>();
  const moves = new WeakMap<ClientRecord, bigint>();
  const watch = <R extends { sessionId: ByteString }>({ server, call }: Context, result: R): R => {
    const session = server.clients.sessions.get(result.sessionId);
    if (!session) return result;
    const channels = connections.get(session) ?? new Set();
    if (channels.has(call.channel)) return result;
    connections.set(session, channels.add(call.channel));
    void call.channel.closed.then(() => {
      channels.delete(call.channel);
      if (channels.size > 0 || !server.clients.sessions.has(session.id)) return;
      server.clients.removeSession(session);
      moves.set(session.client, (moves.get(session.client) ?? 0n) + 1n);
    });
    return result;
  };
  return {
    wrappers: [
      after(SEQUENCE, watch),
      after(BIND_CONN_TO_SESSION, watch),
      after(EXCHANGE_ID, ({ server }, result) => {
        const minorId = moves.get(server.clients.get(result.clientid)) ?? 0n;
        return { ...result, serverOwner: { ...result.serverOwner, minorId } };
      }),
    ],
  };
}
