// What happens to a user's calls while that user has no valid ticket. The wait holds no slot.
import type { Clock } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import type { Log } from '../../base/log.ts';
import type { Request } from '../../protocol/operation.ts';
import { COMMIT, READ, WRITE } from '../../protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { GETATTR, PUTFH } from '../../protocol/operations/names.ts';
import { CLEAN_UP, OPEN } from '../../protocol/operations/state.ts';
import type { TicketError } from '../../rpc/gss/mechanism.ts';
import { is } from './secinfo.ts';

/** How long I/O on open files waits for a new ticket, and any call for a KDC that is down. */
export const PATIENCE_MILLISECONDS = 120_000;
export const TICKET_POLL_MILLISECONDS = 500;
/** A deferred request is on its way well within this time. */
const DEFERRAL_MILLISECONDS = 5000;
const MOST_LAPSES = 4096;
const FILE_IO = [READ, READ_WITH_ADVICE, WRITE, WRITE_WITH_ADVICE, COMMIT];

export interface LapseOptions {
  /** When the ticket that this user last showed ends; `undefined` if there never was one. */
  expiryOf(credential: Credential): number | undefined;
  readonly machine: Credential;
  /** Whether SP4_MACH_CRED lets the machine send this operation for a user. */
  machineMay(opcode: number): boolean;
  readonly clock: Clock;
  readonly log: Log;
}

export class TicketLapses {
  /** The calls that have had to wait for a ticket, until they end. */
  readonly waiting = new Set<object>();
  private readonly options: LapseOptions;
  /** By uid: since when, after which ticket, and when a call last met it. */
  private readonly lapses = new Map<number, { since: number; expiry: number | undefined; latest: number }>();

  constructor(options: LapseOptions) {
    this.options = options;
  }

  /** Whether the user's ticket outlasts the wait of a deferred request. */
  outlastsDeferral(who: Credential): boolean {
    return (this.options.expiryOf(who) ?? 0) > this.options.clock.now() + DEFERRAL_MILLISECONDS;
  }

  /** What can become of a call that met `error`: it goes under the machine's credential, waits, or fails. */
  remedy(who: Credential, requests: readonly Request[], error: TicketError): Credential | 'wait' | 'fail' {
    const waited = this.note(who, error);
    if (this.isCleanUp(requests)) return this.options.machine;
    const mayPass = error.transient || (this.options.expiryOf(who) !== undefined && isOpenFileIo(requests));
    return mayPass && waited < PATIENCE_MILLISECONDS ? 'wait' : 'fail';
  }

  /** Logs a lapse once, and yields how long it has lasted. */
  private note(who: Credential, error: TicketError): number {
    const now = this.options.clock.now();
    const expiry = this.options.expiryOf(who);
    let lapse = this.lapses.get(who.uid);
    if (!lapse || lapse.expiry !== expiry || now - lapse.latest > PATIENCE_MILLISECONDS) {
      if (this.lapses.size >= MOST_LAPSES) this.lapses.clear();
      lapse = { since: now, expiry, latest: now };
      this.lapses.set(who.uid, lapse);
      this.options.log.warning(error.message);
    }
    lapse.latest = now;
    return now - lapse.since;
  }

  /** Giving state back reveals and changes nothing, and must not depend on a ticket. */
  private isCleanUp(requests: readonly Request[]): boolean {
    const work = requests.filter((request) => !is(request, PUTFH, GETATTR));
    return (
      work.length > 0 &&
      work.every((request) => is(request, ...CLEAN_UP) && this.options.machineMay(request.operation.code))
    );
  }
}

function isOpenFileIo(requests: readonly Request[]): boolean {
  return requests.some((each) => is(each, ...FILE_IO)) && !requests.some((each) => is(each, OPEN));
}
