import type { ByteString } from '../../base/byte-string.ts';
import { CallWriter } from '../../protocol/compound.ts';
import type { Description, Request } from '../../protocol/operation.ts';
import { SEQUENCE } from '../../protocol/operations/session.ts';
import { CLOSE, DELEGRETURN } from '../../protocol/operations/state.ts';
import { indexOfRead, seekData } from '../../protocol/reply-reading.ts';
import { NfsError, Status } from '../../protocol/status.ts';
import { NFS_PROGRAM, NFS_VERSION, Procedure } from '../../protocol/types.ts';
import type { RpcCall } from '../../rpc/channel.ts';
import type { Encoded } from '../../xdr/writer.ts';
import type { Link } from '../connections/link.ts';
import { RPC_OVERHEAD, type Session } from '../session/session.ts';
import { nextSequenceid, type Slot } from '../session/slot-table.ts';
import type { Call } from './call.ts';
import type { Deferred, Piggyback } from './deferred.ts';
import { type Merger, type Part, replyBytes } from './merging.ts';
import { changesAnything } from './progress.ts';
import { bytesAsked, resultBytes, shortened } from './sizes.ts';

const USUAL_RESULTS = 2048;
/** The RPC header, the COMPOUND's own and SEQUENCE's result. */
const REPLY_OVERHEAD = 256;
const NO_PIGGYBACKS: readonly Piggyback[] = [];
const NO_COMPANIONS: readonly Part[] = [];
/** The room that merged calls leave to deferred requests, so that CLOSEs keep up with OPENs. */
const DEFERRED_SHARE = 1 / 4;
/** A second run of these finds nothing to do, so they need no cached reply. */
const HARMLESS_TWICE: ReadonlySet<Description> = new Set<Description>([CLOSE, DELEGRETURN]);

/** A call on one slot under one sequence number. A replay sends the same bytes. */
export class Attempt implements Part {
  readonly call: Call;
  readonly session: Session;
  readonly slot: Slot;
  readonly sequenceid: number;
  readonly own: readonly Request[];
  /** Other calls that share the COMPOUND. */
  readonly companions: readonly Part[] = NO_COMPANIONS;
  /** `own`, and the requests of the companions. */
  readonly carried: readonly Request[];
  readonly piggybacks: readonly Piggyback[] = NO_PIGGYBACKS;
  /** SEQUENCE, `carried`, and the piggybacked ones. */
  readonly requests: readonly Request[];
  readonly changes: boolean;
  /** Roughly its bytes on the link, both ways. */
  readonly weight: number;
  message: RpcCall;
  /** Where it waits for a reply; undefined between transmissions. */
  link: Link | undefined = undefined;
  /** When it was first sent, and last. */
  startedAt = 0;
  sentAt = 0;
  timesOverdue = 0;
  /** What the bulk window had delivered by then. */
  deliveredBefore = 0;
  /** An earlier transmission may have reached the server. */
  replayed = false;
  delays = 0;
  /** Why the caller no longer waits for it. */
  givenUp: Error | undefined = undefined;

  /** Throws if the call cannot be sent in this session. */
  constructor(
    call: Call,
    session: Session,
    slot: Slot,
    tag: ByteString,
    deferred: Deferred | undefined,
    merger?: Merger,
  ) {
    const { limits, terms, minorVersion } = session;
    const { options, progress } = call;
    this.call = call;
    this.session = session;
    this.slot = slot;
    this.sequenceid = nextSequenceid(slot);

    let own = progress ? progress.remainder(call.requests) : call.requests;
    if (own.length > limits.operations) {
      if (!own.slice(limits.operations).every(({ optional }) => optional))
        throw new NfsError(Status.TOO_MANY_OPS);
      own = own.slice(0, limits.operations);
    }
    let asked = bytesAsked(own);
    if (asked > limits.readBytes) {
      own = shortened(own, limits);
      asked = limits.readBytes;
    }
    this.changes = changesAnything(own);
    const longResults = Math.max(asked, options.resultsLimit ?? 0);
    // Companions may yet turn `cacheThis` on.
    const header = {
      sessionId: session.id,
      sequenceid: this.sequenceid,
      slotid: slot.id,
      highestSlotid: session.slots.highestBusy,
      cacheThis: options.carrier === true || (this.changes && this.mustCache(own, longResults)),
    };
    const sequence = SEQUENCE(header);

    const largestArgs = terms.fore.maxRequestSize - RPC_OVERHEAD;
    let requests: Request[] = [sequence, ...own];
    let writer = new CallWriter('fore', tag, minorVersion).add(requests);
    if (writer.length > largestArgs) {
      own = shortened(own, limits);
      requests = [sequence, ...own];
      writer = new CallWriter('fore', tag, minorVersion).add(requests);
      if (writer.length > largestArgs) throw new NfsError(Status.REQ_TOO_BIG);
    }

    let carried = own;
    let replied = deferred ? REPLY_OVERHEAD + tag.length + resultBytes(own) + longResults : 0;
    if (merger && deferred) {
      const share = deferred.has(call.credential) ? 1 - DEFERRED_SHARE : 1;
      const vacancy = {
        operations: limits.operations * share - own.length,
        requestBytes: largestArgs - writer.length,
        resultBytes: limits.readBytes - replied,
        cachedBytes: limits.cachedReplyBytes * share - replied,
        mustCache: header.cacheThis,
      };
      this.companions = merger.companionsOf({ call, own }, vacancy);
      if (this.companions.length > 0) {
        carried = own.concat(this.companions.flatMap((part) => part.own));
        for (const part of this.companions) replied += replyBytes(part);
        this.changes = changesAnything(carried);
        header.cacheThis = vacancy.mustCache;
        requests = [sequence, ...carried];
        writer = new CallWriter('fore', tag, minorVersion).add(requests);
      }
    }

    if (deferred?.has(call.credential)) {
      const replySize = header.cacheThis ? terms.fore.maxResponseSizeCached : terms.fore.maxResponseSize;
      const room = {
        operations: limits.operations - carried.length,
        requestBytes: largestArgs - writer.length,
        resultBytes: replySize - replied,
      };
      this.piggybacks = deferred.take(call.credential, room, options.carrier === true);
      for (const { sent } of this.piggybacks) {
        requests.push(...sent);
        writer.add(sent);
      }
    }

    const args = writer.finish();
    this.own = own;
    this.carried = carried;
    this.requests = requests;
    this.weight = args.length + asked;
    // The sink is for the first READ, which an earlier attempt may have done.
    const sinkIsSpent =
      progress !== undefined && indexOfRead(progress.requests, progress.results.length) >= 0;
    this.message = this.messageOf(args, sinkIsSpent ? undefined : options.sink, asked);
  }

  /** Each call's share, in the order of the requests. */
  get parts(): readonly Part[] {
    return [this, ...this.companions];
  }

  /** Lets go of the caller's memory. No transport may hold the message. */
  detach(): void {
    const { args } = this.message;
    const copy = { ...args, parts: args.parts.map((part) => Buffer.from(part)) };
    this.message = this.messageOf(copy, undefined, bytesAsked(this.own));
  }

  private mustCache(own: readonly Request[], longResults: number): boolean {
    if (this.call.uncacheable) return false;
    if (longResults === 0) return true;
    return own.some(({ operation, args }) => operation.changes(args) && !HARMLESS_TWICE.has(operation));
  }

  private messageOf(args: Encoded, buffer: Buffer | undefined, asked: number): RpcCall {
    const { requests, call } = this;
    const read = buffer ? indexOfRead(requests) : -1;
    const sink: RpcCall['sink'] =
      buffer && read >= 0 ? { buffer, seek: (reader) => seekData(reader, requests, read) } : undefined;
    const unplaced = Math.max(asked - (sink?.buffer.length ?? 0), 0);
    const stated = Math.max(call.options.resultsLimit ?? 0, USUAL_RESULTS + unplaced);
    let extra = this.piggybacks.length > 0 ? resultBytes(requests.slice(1 + this.carried.length)) : 0;
    for (const part of this.companions) extra += replyBytes(part);
    return {
      program: NFS_PROGRAM,
      version: NFS_VERSION,
      procedure: Procedure.COMPOUND,
      credential: call.credential,
      args,
      resultsLimit: stated + extra,
      sink,
    };
  }
}
