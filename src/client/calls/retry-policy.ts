// What a failure after SEQUENCE means for its call: the one classifier of statuses.
import { type NfsError, Status } from '../../protocol/status.ts';
import type { Attempt } from './attempt.ts';
import { changesAnything, Progress } from './progress.ts';

export type Verdict =
  | { readonly kind: 'succeed'; readonly results: unknown[] }
  | { readonly kind: 'fail' | 'again' | 'wait' | 'checkState' | 'newSession' };

export const MOST_SETBACKS = 6;

export const REJECTED_STATEID: ReadonlySet<number> = new Set([
  Status.BAD_STATEID,
  Status.STALE_STATEID,
  Status.EXPIRED,
  Status.ADMIN_REVOKED,
  Status.DELEG_REVOKED,
]);

export const LOST_SESSION: ReadonlySet<number> = new Set([
  Status.BADSESSION,
  Status.DEADSESSION,
  Status.STALE_CLIENTID,
]);

/** All that the caller has so far, given the results of `attempt.own`. */
export function resultsSoFar({ call: { progress } }: Attempt, results: unknown[]): unknown[] {
  return progress ? progress.results.concat(results.slice(progress.leadIn)) : results;
}

function keep(attempt: Attempt, results: readonly unknown[]): Progress {
  attempt.call.progress ??= new Progress(attempt.whole);
  const { progress } = attempt.call;
  progress.results.push(...results.slice(progress.leadIn));
  return progress;
}

function remedyFor(attempt: Attempt, failedAt: number, status: number): Exclude<Verdict['kind'], 'succeed'> {
  const { call, own } = attempt;
  if (status === Status.DELAY || status === Status.GRACE) return 'wait';
  if (++call.setbacks > MOST_SETBACKS) return 'fail';
  if (LOST_SESSION.has(status)) return 'newSession';
  if (status === Status.REP_TOO_BIG_TO_CACHE) {
    // A change whose own result did not fit may have run.
    if (changesAnything(own.slice(failedAt, failedAt + 1))) return 'fail';
    call.uncacheable = !changesAnything(own, failedAt);
    return 'again';
  }
  if (typeof call.source !== 'function' || call.options.fixedStateids || call.options.within) return 'fail';
  if (status === Status.OLD_STATEID) return call.setbacks === 1 ? 'again' : 'wait';
  if (!REJECTED_STATEID.has(status)) return 'fail';
  // Most often the call only crossed the return of a delegation, and has a good stateid by now.
  return call.setbacks === 1 && status === Status.BAD_STATEID ? 'again' : 'checkState';
}

/** `results` are those of `attempt.own` before `failure`. Notes in the call what must not run again. */
export function judge(attempt: Attempt, results: unknown[], failure: NfsError): Verdict {
  const { call, own, whole } = attempt;
  const soFar = resultsSoFar(attempt, results);
  call.options.partial?.(soFar);
  if ((call.progress?.requests ?? whole)[soFar.length]?.optional) {
    const progress = keep(attempt, results);
    progress.skipOptional();
    return progress.finished ? { kind: 'succeed', results: progress.results } : { kind: 'again' };
  }
  const kind = remedyFor(attempt, results.length, failure.status);
  if (kind !== 'fail' && changesAnything(own, results.length)) keep(attempt, results);
  return { kind };
}
