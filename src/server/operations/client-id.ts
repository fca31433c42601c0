// EXCHANGE_ID, DESTROY_CLIENTID and RECLAIM_COMPLETE (RFC 8881 sections 18.35, 18.50 and 18.51), with
// the fence of draft-eisler-nfsv4-enterprise-apps-01 section 8.4.
import type { ByteString } from '../../base/byte-string.ts';
import type { ArgsOf } from '../../protocol/operation.ts';
import {
  DESTROY_CLIENTID,
  EXCHANGE_ID,
  ExchangeFlag,
  RECLAIM_COMPLETE,
} from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import { type Context, type Handler, handler } from '../context.ts';
import { refuse } from '../refusal.ts';
import type { ClientRecord } from '../state/client.ts';

const REQUEST_FLAGS =
  Object.values(ExchangeFlag).reduce((all, flag) => all | flag, 0) & ~ExchangeFlag.CONFIRMED_R;

export function principalOf({ call }: Context): number {
  return call.credential?.uid ?? -1;
}

/** A call that waits for others to finish must not be waited for itself. */
export function exemptFromFence({ sequenced }: Context): void {
  sequenced?.session.settle(sequenced.slot);
}

/** The cases of section 18.35.4. */
async function clientFor(
  context: Context,
  { ownerId, verifier, flags }: ArgsOf<typeof EXCHANGE_ID>,
): Promise<ClientRecord> {
  const { server, minorVersion } = context;
  const { clients } = server;
  const principal = principalOf(context);
  const confirmed = clients.ofOwner(ownerId, true);
  const samePrincipal = confirmed?.identity.principal === principal;
  const sameVerifier = confirmed?.identity.verifier === verifier;
  if (flags & ExchangeFlag.UPD_CONFIRMED_REC_A) {
    if (!confirmed) refuse(Status.NOENT);
    if (!sameVerifier) refuse(Status.NOT_SAME);
    return samePrincipal ? confirmed : refuse(Status.PERM);
  }
  if (confirmed && samePrincipal && sameVerifier) return confirmed;
  if (confirmed && !samePrincipal) {
    if (confirmed.sessions.size > 0 || confirmed.states.size > 0) refuse(Status.CLID_INUSE);
    clients.remove(confirmed);
  } else if (confirmed?.identity.fenced) {
    exemptFromFence(context);
    await Promise.all([...confirmed.sessions].map((session) => session.fence()));
    for (const session of confirmed.sessions) clients.removeSession(session);
    if (server.stopped) refuse(Status.SERVERFAULT);
  }
  const unconfirmed = clients.ofOwner(ownerId, false);
  if (unconfirmed) clients.remove(unconfirmed);
  // The draft would grant the fence unasked, but a plain 4.1 client refuses a flag that it does not know.
  const fenced = minorVersion === 2 || (flags & ExchangeFlag.SUPP_FENCE_OPS) !== 0;
  return clients.create({ ownerId, verifier, principal, minorVersion, fenced });
}

export const clientIdHandlers: readonly Handler[] = [
  handler(EXCHANGE_ID, async (context, args) => {
    // State protection needs RPCSEC_GSS, which this server does not speak.
    if (args.flags & ~REQUEST_FLAGS || args.stateProtect.kind !== 'none') refuse(Status.INVAL);
    const client = await clientFor(context, args);
    return {
      clientid: client.id,
      sequenceid: client.nextSequenceid,
      flags:
        context.server.settings.role +
        (client.confirmed ? ExchangeFlag.CONFIRMED_R : 0) +
        (client.identity.fenced ? ExchangeFlag.SUPP_FENCE_OPS : 0),
      stateProtect: { kind: 'none' as const },
      serverOwner: { minorId: 0n, majorId: context.server.owner },
      serverScope: context.server.owner,
      implementation: { domain: 'invalid' as ByteString, name: 'nfs41-serve' as ByteString, date: 0n },
    };
  }),

  handler(DESTROY_CLIENTID, async (context, id) => {
    const client = context.server.clients.get(id);
    const inUse = client.sessions.size > 0 || client.states.size > client.revoked.size;
    if (context.sequenced?.session.client === client || (inUse && !client.identity.fenced)) {
      refuse(Status.CLIENTID_BUSY);
    }
    exemptFromFence(context);
    await context.server.clients.destroy(client);
  }),

  handler(RECLAIM_COMPLETE, (context, { oneFs }) => {
    // One file system finishes by itself only after a migration, and nothing migrates here.
    if (oneFs) return void context.file;
    if (context.client.reclaimComplete) refuse(Status.COMPLETE_ALREADY);
    context.server.grace.complete(context.client);
  }),
];
