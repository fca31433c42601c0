// Decides what a failure means for its call. The dispatcher carries the decision out.
import type { Secinfo } from '../../protocol/operations/names.ts';
import { hasStatus, NfsError, Status } from '../../protocol/status.ts';
import type { Flavor } from '../../rpc/auth/flavor.ts';
import { TicketError } from '../../rpc/gss/mechanism.ts';
import { TRY_LATER } from '../back-off.ts';
import { CallTimeout } from '../compound-sender.ts';
import type { FlavorSearch } from '../security/negotiation.ts';
import { flavorsOf } from '../security/secinfo.ts';
import { LOST_SESSION } from '../session/session.ts';
import type { Call, CallSecurity } from './call.ts';
import type { Part } from './merging.ts';
import { changesAnything, keep } from './progress.ts';

/** What a status calls for. All but `fail` end in a fresh attempt. */
type Remedy = 'fail' | 'again' | 'wait' | 'checkState' | 'newSession' | 'renewHandles';

export type Decision =
  | { readonly kind: 'succeed'; readonly results: unknown[] }
  | { readonly kind: 'fail'; readonly error: unknown }
  | { readonly kind: Exclude<Remedy, 'fail'> | 'askFlavors' | 'waitForTicket' };

export const MOST_RETRIES = 6;

export const REJECTED_STATEID: ReadonlySet<number> = new Set([
  Status.BAD_STATEID,
  Status.STALE_STATEID,
  Status.EXPIRED,
  Status.ADMIN_REVOKED,
  Status.DELEG_REVOKED,
]);

/** All that the caller has so far, given the results of `part.own`. */
export function resultsSoFar({ call: { progress } }: Part, results: unknown[]): unknown[] {
  return progress ? progress.results.concat(results.slice(progress.leadIn)) : results;
}

function remedyFor(part: Part, failedAt: number, status: number): Remedy {
  const { call, own } = part;
  if (call.probed && failedAt === own.length - 1) return 'fail';
  if (TRY_LATER.has(status)) return call.options.impatient ? 'fail' : 'wait';
  if (++call.retries > MOST_RETRIES) return 'fail';
  if (LOST_SESSION.has(status)) return 'newSession';
  if (status === Status.FHEXPIRED && call.files) return 'renewHandles';
  if (status === Status.REP_TOO_BIG_TO_CACHE) {
    // A change whose own result did not fit may have run.
    if (changesAnything(own.slice(failedAt, failedAt + 1))) return 'fail';
    call.uncacheable = !changesAnything(own, failedAt);
    return 'again';
  }
  if (typeof call.source !== 'function' || call.options.fixedStateids || call.options.within) return 'fail';
  if (status === Status.OLD_STATEID) return call.retries === 1 ? 'again' : 'wait';
  if (!REJECTED_STATEID.has(status)) return 'fail';
  // Most often a READ or WRITE only crossed our DELEGRETURN, and has a good stateid by now.
  return call.retries === 1 && status === Status.BAD_STATEID ? 'again' : 'checkState';
}

/** `results` are those of `part.own` before `failure`. Notes in the call what must not run again. */
export function afterFailedOperation(part: Part, results: unknown[], failure: NfsError): Decision {
  const { call, own } = part;
  call.reached = resultsSoFar(part, results);
  call.options.onFailedReply?.(call.reached);
  if ((call.progress?.requests ?? call.requests)[call.reached.length]?.optional) {
    const progress = keep(call, results);
    progress.skipOptional();
    return progress.finished ? { kind: 'succeed', results: progress.results } : { kind: 'again' };
  }
  const kind = remedyFor(part, results.length, failure.status);
  if (kind === 'fail')
    return call.probed && results.length === own.length - 1
      ? { kind, error: failure }
      : afterError(call, failure);
  if (changesAnything(own, results.length)) keep(call, results);
  return { kind };
}

/** For an error that another flavour, a new ticket or the machine's credential may still get around. */
export function afterError(call: Call, error: unknown): Decision {
  const { security, search } = call;
  if (error instanceof TicketError) {
    if (!search) return afterLapse(call, error);
    search.ticketError ??= error;
    return nextFlavor(call, search);
  }
  // Under another flavour the COMPOUND starts from its beginning, so it must not have changed anything.
  const changed = changesAnything(call.requests, call.reached.length);
  if (!security || !hasStatus(error, Status.WRONGSEC) || changed) return { kind: 'fail', error };
  call.progress = undefined;
  return { kind: 'askFlavors' };
}

/** `offers` is absent if the server cannot be asked. */
export function afterSecinfo(call: Call, offers?: readonly Secinfo[]): Decision {
  const offered = offers ? flavorsOf(offers) : (call.security as CallSecurity).negotiation.allowed;
  call.search ??= { tried: [], offered, ticketError: undefined };
  call.search.offered = offered;
  return nextFlavor(call, call.search);
}

export function afterFailedSecinfo(call: Call, error: unknown): Decision {
  return error instanceof NfsError ? afterSecinfo(call) : afterLapse(call, error);
}

/** Whether a deferred request that ended so is worth sending again later. */
export function mayPassLater(error: unknown): boolean {
  return error instanceof TicketError || error instanceof CallTimeout;
}

function nextFlavor(call: Call, search: FlavorSearch): Decision {
  search.tried.push(call.flavor as Flavor);
  const next = (call.security as CallSecurity).negotiation.next(search);
  if (next instanceof Error) return afterLapse(call, next);
  call.flavor = next;
  call.retries = call.delays = 0;
  return { kind: 'again' };
}

function afterLapse(call: Call, error: unknown): Decision {
  const { security } = call;
  if (!security?.lapses || !(error instanceof TicketError)) return { kind: 'fail', error };
  const { lapses, negotiation } = security;
  const remedy = lapses.remedy(call.user, call.requests, error);
  // Recovery does not wait for a ticket, since every other user waits for recovery.
  if (remedy === 'fail' || (remedy === 'wait' && call.options.within)) return { kind: 'fail', error };
  call.search = undefined;
  call.retries = call.delays = 0;
  if (remedy === 'wait') {
    lapses.waiting.add(call);
    return { kind: 'waitForTicket' };
  }
  // If the machine has no ticket either, the call fails.
  lapses.waiting.delete(call);
  call.security = { negotiation };
  call.user = remedy;
  return { kind: 'again' };
}
