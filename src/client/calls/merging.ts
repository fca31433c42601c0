// Calls that are made together travel together: those that wait in the queue join the first one's COMPOUND.
// Each begins with a PUTFH, so none sees another's file handle or stateid (RFC 8881 section 16.2.3.1). The
// dispatcher gives each its own part of the reply, and those behind a failure, which never ran, go back in line.
import { NO_BYTES } from '../../base/byte-string.ts';
import { CallWriter } from '../../protocol/compound.ts';
import type { Request } from '../../protocol/operation.ts';
import { PUTFH, READDIR } from '../../protocol/operations/names.ts';
import { Status } from '../../protocol/status.ts';
import type { Identity } from '../session/handshake.ts';
import type { Call } from './call.ts';
import type { CallQueue } from './call-queue.ts';
import type { Room } from './deferred.ts';
import { changesAnything, keep } from './progress.ts';
import { bytesAsked, resultBytes } from './sizes.ts';

/** A larger transfer gains nothing from company, and its data should land where it is wanted. */
export const LARGEST_PART = 272 * 1024;
/** How many calls that do not fit are passed over in search of one that does. */
const MOST_MISFITS = 8;
/** The COMPOUND as a whole was too much for the server, whichever operation had to say so. */
const CROWDED: ReadonlySet<number> = new Set([
  Status.REP_TOO_BIG,
  Status.REP_TOO_BIG_TO_CACHE,
  Status.REQ_TOO_BIG,
  Status.TOO_MANY_OPS,
  Status.RESOURCE,
]);

/** One call's share of a COMPOUND. */
export interface Part {
  readonly call: Call;
  /** The part of the call's requests that is sent. */
  readonly own: readonly Request[];
}

/** What a COMPOUND has left for further calls. */
export interface Vacancy extends Room {
  /** What is left of `resultBytes` if the server must cache the reply. */
  cachedBytes: number;
  mustCache: boolean;
}

interface Fence {
  readonly active: boolean;
  holds(call: Call, requests: readonly Request[]): boolean;
}

/** The most that the results of a part take. */
export function replyBytes({ call, own }: Part): number {
  return resultBytes(own) + Math.max(bytesAsked(own), call.options.resultsLimit ?? 0);
}

function isSociable({ options, alone, uncacheable, search }: Call): boolean {
  const { priority = 'normal', within, carrier, onFailedReply, probe } = options;
  return (
    priority === 'normal' && !(within || carrier || onFailedReply || probe || alone || uncacheable || search)
  );
}

/**
 * Whether a READ or a WRITE may follow other calls. knfsd 6.12 takes the wrong bytes for data that begins within a
 * later page of the message, and says NFS4_OK. So only servers that are known to get it right are asked.
 */
export function dataMayFollow(server: Identity | undefined): boolean {
  return (
    server?.implementation?.name === 'nfs41-serve' || server?.serverScope.includes('_NFS-Ganesha') === true
  );
}

function movesData(requests: readonly Request[]): boolean {
  return requests.some(({ operation }) => operation.writes || (operation.reads && operation !== READDIR));
}

export class Merger {
  private readonly server: () => Identity | undefined;
  private readonly queue: CallQueue;
  private readonly writeFence: Fence;

  constructor(queue: CallQueue, writeFence: Fence, server: () => Identity | undefined) {
    this.server = server;
    this.queue = queue;
    this.writeFence = writeFence;
  }

  /** Takes the calls that go with `first` out of the queue, and their needs off `vacancy`. */
  companionsOf(first: Part, vacancy: Vacancy): Part[] {
    const companions: Part[] = [];
    if (!isSociable(first.call) || first.own[0]?.operation !== PUTFH || replyBytes(first) > LARGEST_PART)
      return companions;
    // On such a server data travels just as it does for a mount.
    if (movesData(first.own) && !dataMayFollow(this.server())) return companions;
    const misfits: Call[] = [];
    while (misfits.length < MOST_MISFITS && vacancy.operations > 1) {
      const call = this.queue.nextNormal();
      if (!call) break;
      try {
        const part = this.admit(call, first.call, vacancy);
        if (part === 'misfit') misfits.push(call);
        else if (part !== 'held') companions.push(part);
      } catch (error) {
        call.reject(error);
      }
    }
    for (const call of misfits.reverse()) this.queue.add(call, 'first');
    return companions;
  }

  /** Throws what the caller's function throws, or the encoding of its requests. */
  private admit(call: Call, first: Call, vacancy: Vacancy): Part | 'misfit' | 'held' {
    if (!isSociable(call) || call.user.key !== first.user.key) return 'misfit';
    const requests = call.prepare();
    if (call.credential.key !== first.credential.key || call.flavor !== first.flavor) return 'misfit';
    const own = call.progress?.remainder(requests) ?? requests;
    if (movesData(own) && !dataMayFollow(this.server())) return 'misfit';
    const part = { call, own };
    const results = replyBytes(part);
    // A change runs exactly once only if the whole reply is cached (RFC 8881 section 2.10.6.1.3).
    const mustCache = vacancy.mustCache || changesAnything(own);
    const room = Math.min(mustCache ? vacancy.cachedBytes : vacancy.resultBytes, LARGEST_PART);
    if (own[0]?.operation !== PUTFH || own.length > vacancy.operations || results > room) return 'misfit';
    const { length } = new CallWriter('fore', NO_BYTES, 0).add(own);
    if (length > Math.min(vacancy.requestBytes, LARGEST_PART)) return 'misfit';
    if (this.writeFence.active && this.writeFence.holds(call, requests)) return 'held';
    vacancy.operations -= own.length;
    vacancy.requestBytes -= length;
    vacancy.resultBytes -= results;
    vacancy.cachedBytes -= results;
    vacancy.mustCache = mustCache;
    return part;
  }
}

/** If a part failed only for the company that it had, readies its call to go on alone. */
export function leavesCrowd({ call, own }: Part, results: readonly unknown[], status: number): boolean {
  if (!CROWDED.has(status)) return false;
  call.alone = true;
  // A change whose own result did not fit may have run (RFC 8881 section 2.10.6.4).
  const unreported = status === Status.REP_TOO_BIG || status === Status.REP_TOO_BIG_TO_CACHE;
  if (unreported && changesAnything(own.slice(results.length), 1)) call.options.mayHaveRun?.();
  // An OPEN that creates nothing may run again, as after any other retry.
  if (changesAnything(own, results.length)) keep(call, results);
  return true;
}
