// The ticket helper: a short-lived process that makes contexts for one holder, with that holder's
// rights and no more. Keyrings and KCM answer only their own user, a cache file is that user's to
// forge, and a slow KDC must not stall the daemon.
//
//   helper-main.js machine | UID GID
import { hostname } from 'node:os';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import {
  type CredentialSource,
  defaultCacheName,
  defaultKeytabName,
  GssInitiator,
  type InitiatorStep,
  keytabPrincipals,
} from '../../sys/gss/initiator.ts';
import type { HelperAnswer, HelperRequest } from './helper-messages.ts';
import { type Holder, TicketError } from './mechanism.ts';
import { noKeytab, noTicket, ticketFailure } from './ticket-errors.ts';
import { machinePrincipals, userCaches } from './ticket-sources.ts';

const holder: Holder = process.argv[2] === 'machine' ? 'machine' : Number(process.argv[2]);
const handshakes = new Map<number, GssInitiator>();

function sources(id: number): CredentialSource[] {
  if (holder !== 'machine') {
    return userCaches(holder, defaultCacheName(), ['/tmp', `/run/user/${holder}`]).map((cache) => ({
      cache,
    }));
  }
  const keytab = defaultKeytabName();
  const all = keytabPrincipals(keytab);
  const principals = machinePrincipals(all ?? [], hostname());
  if (principals.length === 0) throw noKeytab(keytab, all !== undefined);
  // A new cache each time, so that a context that is being renewed never gets the old ticket.
  return principals.map((principal) => ({ cache: `MEMORY:${id}/${principal}`, key: { keytab, principal } }));
}

function start(id: number, host: string): InitiatorStep {
  let failure: TicketError | undefined;
  for (const source of sources(id)) {
    let initiator: GssInitiator | undefined;
    try {
      initiator = new GssInitiator(source, `nfs@${host}`);
      const step = initiator.step();
      handshakes.set(id, initiator);
      return step;
    } catch (error) {
      const next = ticketFailure(holder, host, error);
      // A source that got as far as the KDC says more than one without a ticket.
      if (!failure || initiator) failure = next;
      initiator?.release();
      if (next.transient) throw next;
    }
  }
  throw failure ?? noTicket(Number(holder));
}

function answer(request: Exclude<HelperRequest, { kind: 'forget' }>): HelperAnswer {
  const { id } = request;
  try {
    if (request.kind === 'start') return { id, kind: 'step', step: start(id, request.host) };
    return { id, kind: 'step', step: (handshakes.get(id) as GssInitiator).step(request.token) };
  } catch (error) {
    if (request.kind === 'continue') return { id, kind: 'unverified', reason: messageOf(error) };
    const [cause = '', advice = ''] = error instanceof RemedyError ? error.message.split('; ') : [];
    const { reason, remedy, transient } =
      error instanceof TicketError
        ? error
        : new TicketError(cause || messageOf(error), advice || 'check krb5.conf and KRB5_CONFIG');
    return { id, kind: 'no-ticket', reason, remedy, transient };
  }
}

// The modules above are loaded by now, so the user need not be able to read them.
if (holder !== 'machine' && holder !== process.getuid?.()) {
  process.setgroups?.([]);
  process.setgid?.(Number(process.argv[3]));
  process.setuid?.(holder);
}

process.on('message', (request: HelperRequest) => {
  if (request.kind !== 'forget') {
    process.send?.(answer(request));
    return;
  }
  handshakes.get(request.id)?.release();
  handshakes.delete(request.id);
});
