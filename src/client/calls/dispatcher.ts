// Takes each call from its queue to a slot and a connection, and back to its caller. Every retry runs
// here: a replay keeps its Attempt, and anything else goes back to the queue for a fresh one.
import { type ByteString, NO_BYTES } from '../../base/byte-string.ts';
import type { Clock } from '../../base/clock.ts';
import { ErrnoError } from '../../base/errors.ts';
import { decodeReply, type Reply } from '../../protocol/compound.ts';
import type { Description } from '../../protocol/operation.ts';
import type { Secinfo } from '../../protocol/operations/names.ts';
import type { SequenceResult } from '../../protocol/operations/session.ts';
import { answersAnotherCall, readLeading } from '../../protocol/reply-reading.ts';
import { NfsError, Status } from '../../protocol/status.ts';
import { ConnectionLost, RpcError } from '../../rpc/channel.ts';
import { XdrError, type XdrReader } from '../../xdr/reader.ts';
import { Sleepers } from '../back-off.ts';
import { type KnownFiles, RecoveryInterrupted } from '../compound-sender.ts';
import type { Link } from '../connections/link.ts';
import type { Paths } from '../connections/paths.ts';
import type { Statistics } from '../reports/statistics.ts';
import { secinfoQuery } from '../security/secinfo.ts';
import { TICKET_POLL_MILLISECONDS } from '../security/ticket-lapse.ts';
import { type DraftProbes, ProbeBarred } from '../session/draft-probes.ts';
import type { Identity } from '../session/handshake.ts';
import { LOST_SESSION, type Session } from '../session/session.ts';
import type { Slot } from '../session/slot-table.ts';
import { Attempt } from './attempt.ts';
import { BulkWindow } from './bulk-window.ts';
import { Call } from './call.ts';
import { CallQueue } from './call-queue.ts';
import type { Deferred } from './deferred.ts';
import type { FailureLog } from './failure-log.ts';
import { leavesCrowd, Merger, type Part } from './merging.ts';
import { changesAnything } from './progress.ts';
import {
  afterError,
  afterFailedOperation,
  afterFailedSecinfo,
  afterSecinfo,
  type Decision,
  MOST_RETRIES,
  resultsSoFar,
} from './retry-policy.ts';
import { WriteFence } from './write-fence.ts';

/** What the dispatcher cannot repair by itself. */
export interface Faults {
  /** For every SEQUENCE that succeeded. */
  renewed(sentAt: number, statusFlags: number): void;
  sessionLost(session: Session, status?: number): void;
  stateRejected(sentAt: number): void;
  /** The slot stays taken, and is the callee's to release. */
  slotInDoubt(session: Session, slot: Slot, trouble: 'unsure' | 'misordered'): void;
  /** A change was given up on. True if the session will be destroyed, so that it needs no replay. */
  fence(session: Session): boolean;
  /** Resolves when the call's expired handles have new ones. */
  renewHandles(call: Call): Promise<void>;
  readonly probes: DraftProbes;
  readonly failures: FailureLog;
}

/** Hears of each attempt, so that another process can settle its slot. */
export interface CallJournal {
  sending(attempt: Attempt): void;
  /** Its SEQUENCE has succeeded. The reply begins at `start`. */
  answered(attempt: Attempt, reader: XdrReader, start: number): void;
  finished(attempt: Attempt): void;
}

export class Dispatcher {
  private readonly clock: Clock;
  private readonly paths: Paths;
  private readonly deferred: Deferred;
  private readonly statistics: Statistics;
  private readonly faults: Faults;
  private readonly queue = new CallQueue();
  private readonly window = new BulkWindow();
  private readonly writeFence = new WriteFence();
  /** By slot. They are all of one session, since the next begins only once these are over. */
  private readonly attempts: (Attempt | undefined)[] = [];
  private inFlight = 0;
  /** Attempts that wait for a connection. */
  private readonly stranded = new Set<Attempt>();
  private readonly sleepers: Sleepers<Call | Attempt>;
  private drainWaiters: (() => void)[] = [];
  private pumping = false;
  private merger: Merger | undefined = undefined;
  /** While calls are merged: has the queue served at the end of the turn. */
  private pumpLater: (() => void) | undefined = undefined;
  private answeredAt = 0;
  private stoppedBy: Error | undefined = undefined;
  session: Session | undefined = undefined;
  /** While set, only recovery's calls start. */
  paused = true;
  tag: ByteString = NO_BYTES;
  files: KnownFiles | undefined = undefined;
  journal: CallJournal | undefined = undefined;

  constructor(clock: Clock, paths: Paths, deferred: Deferred, statistics: Statistics, faults: Faults) {
    this.clock = clock;
    this.paths = paths;
    this.deferred = deferred;
    this.statistics = statistics;
    this.faults = faults;
    this.sleepers = new Sleepers(clock, () => statistics.counters.delays++);
  }

  get waiting(): number {
    return this.queue.length;
  }

  submit(call: Call, place: 'first' | 'last' = 'last'): void {
    const { within } = call.options;
    if (this.stoppedBy) call.reject(this.stoppedBy);
    else if (within && within.state !== 'live') call.reject(new RecoveryInterrupted());
    else {
      call.waitingSince = this.clock.now();
      call.files = this.files;
      this.queue.add(call, place);
      this.pump(call.waitingSince);
    }
  }

  /** From now on calls wait until `gather` lets them go, and then share COMPOUNDs. */
  mergeCalls(gather: (send: () => void) => void, server: () => Identity | undefined): void {
    let due = false;
    const send = (): void => {
      this.startCalls(this.clock.now());
      due = false;
    };
    this.merger = new Merger(this.queue, this.writeFence, server);
    this.pumpLater = (): void => {
      if (due || this.queue.length === 0) return;
      due = true;
      gather(send);
    };
  }

  /** The calls that `submit` makes share COMPOUNDs, as far as they can start at once. */
  together(submit: () => void, server: () => Identity | undefined): void {
    const alone = this.merger !== undefined || this.pumping || this.queue.length > 0;
    if (!alone) this.pumping = true;
    try {
      submit();
    } finally {
      if (!alone) {
        this.pumping = false;
        this.merger = new Merger(this.queue, this.writeFence, server);
        this.startCalls(this.clock.now());
        this.merger = undefined;
      }
    }
  }

  /** What is free of half the slots, while no call waits. */
  get spareSlots(): number {
    const { session } = this;
    if (this.paused || this.queue.length > 0 || session?.state !== 'live' || !this.paths.anyUp) return 0;
    return Math.max((session.slots.capacity >> 1) - session.slots.busy, 0);
  }

  /** Starts every call that can start. */
  pump(now: number = this.clock.now()): void {
    if (this.pumpLater) this.pumpLater();
    else this.startCalls(now);
  }

  private startCalls(now: number): void {
    // A caller's function may send in its turn.
    if (this.pumping) return;
    this.pumping = true;
    while (this.queue.length > 0 && this.session?.state === 'live') {
      const { session } = this;
      const link = this.paths.pick(now);
      if (!link || session.slots.busy >= session.slots.capacity) break;
      const call = this.queue.next(session.slots, this.window, this.paused);
      if (!call) break;
      this.start(call, session, link, now);
    }
    this.pumping = false;
  }

  pathUp(): void {
    for (const attempt of [...this.stranded]) this.replay(attempt);
    this.pump();
  }

  /** Resolves once no call is on a slot. */
  drained(): Promise<void> {
    return this.inFlight === 0
      ? Promise.resolve()
      : new Promise((resolve) => this.drainWaiters.push(resolve));
  }

  /** Whether a call with this operation waits for its reply. */
  isRunning(operation: Description): boolean {
    return this.attempts.some((attempt) =>
      attempt?.carried.some((request) => request.operation === operation),
    );
  }

  /** Rejects recovery's calls, since their session is ending. */
  interrupt(): void {
    this.rejectWaiting((call) => call.options.within !== undefined, new RecoveryInterrupted());
  }

  /** A server may lose one call and answer the others. Only a new connection allows its replay. */
  replayOverdue(now: number, patience: number): void {
    for (const attempt of this.attempts) {
      if (!attempt?.link?.open || now - attempt.sentAt < patience * (attempt.timesOverdue + 1)) continue;
      attempt.timesOverdue++;
      attempt.link.close(new Error('a call went unanswered'));
    }
  }

  /** Nobody waits long for a probe. Its connection is closed once no other call would suffer from that. */
  abandonProbes(now: number): void {
    for (const attempt of this.attempts) {
      if (!attempt?.call.probed || !attempt.link || now - attempt.sentAt < this.faults.probes.patience)
        continue;
      const error = new ErrnoError('ETIMEDOUT', 'a probe went unanswered');
      if (attempt.link.calls === 1) attempt.link.close(error);
      else attempt.call.reject(error);
    }
  }

  /** For a soft mount: gives up on the calls that have had no answer since `deadline`. */
  giveUpOlderThan(deadline: number, error: () => Error): void {
    const overdue = (call: Call): boolean => !call.options.within && call.waitingSince <= deadline;
    // Waiting for a slot, or for recovery, is no fault while the calls in front are being answered.
    const stuck =
      this.session?.state !== 'live' ||
      !this.paths.anyUp ||
      this.attempts.some((attempt) => attempt && attempt.startedAt <= deadline);
    const unsent = stuck && this.answeredAt <= deadline ? this.queue.remove(overdue) : [];
    for (const call of [...unsent, ...this.writeFence.remove(overdue)]) {
      this.statistics.counters.timeouts++;
      call.reject(error());
    }
    for (const attempt of this.attempts) {
      if (!attempt || attempt.givenUp || attempt.call.options.within || attempt.startedAt > deadline)
        continue;
      this.statistics.counters.timeouts++;
      this.giveUp(attempt, error());
    }
  }

  /** Fails every call, now and from now on. */
  stop(error: Error): void {
    this.stoppedBy ??= error;
    this.rejectWaiting(() => true, error);
    for (const attempt of this.attempts) if (attempt) this.giveUp(attempt, error);
  }

  private rejectWaiting(unwanted: (call: Call) => boolean, error: Error): void {
    const calls = [...this.queue.remove(unwanted), ...this.writeFence.remove(unwanted)];
    for (const sleeper of this.sleepers.all()) {
      if (sleeper instanceof Attempt || !unwanted(sleeper)) continue;
      this.sleepers.cancel(sleeper);
      calls.push(sleeper);
    }
    for (const call of calls) call.reject(error);
  }

  private start(call: Call, session: Session, link: Link, now: number): void {
    const slot = session.slots.take() as Slot;
    const { options } = call;
    let attempt: Attempt | undefined;
    try {
      const requests = call.prepare();
      const { probed } = call;
      if (probed && this.faults.probes.isBarred(probed)) throw new ProbeBarred(probed);
      if (!(this.writeFence.active && this.writeFence.holds(call, requests))) {
        const takesMore = !options.within && !call.alone && !probed && options.priority !== 'idle';
        attempt = new Attempt(
          call,
          session,
          slot,
          this.tag,
          takesMore ? this.deferred : undefined,
          this.merger,
        );
      }
    } catch (error) {
      this.faults.failures.failed(call, error);
      call.reject(error);
    }
    if (attempt?.requests.length === 1 && options.carrier) call.resolve([]);
    else if (attempt) {
      attempt.startedAt = now;
      attempt.deliveredBefore = this.window.delivered;
      if (call.isBackground) this.window.entered(attempt.weight, now);
      this.attempts[slot.id] = attempt;
      this.inFlight++;
      this.journal?.sending(attempt);
      this.transmit(attempt, link, now);
      return;
    }
    session.slots.release(slot);
  }

  private transmit(attempt: Attempt, link: Link, now: number): void {
    attempt.link = link;
    attempt.sentAt = now;
    link.sent(attempt.weight, now);
    this.statistics.counters.bytesSent += attempt.message.args.length;
    link.channel.call(attempt.message).then(
      (reader) => this.replied(attempt, link, reader),
      (error: unknown) => this.notReplied(attempt, link, error),
    );
  }

  private replay(attempt: Attempt): void {
    const now = this.clock.now();
    const link = this.paths.pick(now);
    if (!link) {
      this.stranded.add(attempt);
      return;
    }
    this.stranded.delete(attempt);
    this.statistics.counters.retransmissions++;
    this.transmit(attempt, link, now);
  }

  private notReplied(attempt: Attempt, link: Link, error: unknown): void {
    link.failed(attempt.weight, error);
    attempt.link = undefined;
    if (error instanceof ConnectionLost) {
      const { probed } = attempt.call;
      attempt.replayed = true;
      if (probed && !this.faults.probes.mayReplay(probed))
        this.fail(attempt, attempt.givenUp ?? this.faults.probes.unanswered(probed), true);
      else if (!attempt.givenUp || this.letGo(attempt, attempt.givenUp)) this.replay(attempt);
      return;
    }
    if (error instanceof XdrError)
      this.faults.failures.undecodable(attempt.call, undefined, 'COMPOUND', error);
    const reached = attempt.replayed || error instanceof RpcError || error instanceof XdrError;
    this.fail(attempt, error, reached);
    this.pump();
  }

  private replied(attempt: Attempt, link: Link, reader: XdrReader): void {
    const now = this.clock.now();
    link.heard(attempt.weight, now);
    attempt.link = undefined;
    this.statistics.counters.bytesReceived += reader.remaining;
    try {
      const reply = this.decode(attempt, reader, now - attempt.startedAt);
      if (reply?.results.length === 0) this.sequenceFailed(attempt, link, reply.failure as NfsError);
      else if (reply) this.sequenceSucceeded(attempt, reply, now);
    } catch (error) {
      // Only the caller's own hooks throw.
      this.rejectAll(attempt, error);
    }
    this.pump(now);
  }

  /** Deals with a reply that cannot be read, and then yields nothing. */
  private decode(attempt: Attempt, reader: XdrReader, elapsed: number): Reply | undefined {
    const { requests, call } = attempt;
    const start = reader.position;
    try {
      const reply = decodeReply(reader, requests);
      if (reply.results.length > 0) this.journal?.answered(attempt, reader, start);
      this.statistics.record(
        requests,
        reply,
        elapsed,
        call.credential.uid,
        attempt.slot.id,
        call.options.probe,
        call.options.stripeOf,
      );
      return reply;
    } catch (error) {
      reader.position = start;
      if (answersAnotherCall(reader, requests) && ++call.retries <= MOST_RETRIES) {
        attempt.slot.sequenceid = attempt.sequenceid;
        this.startOver(attempt);
        return undefined;
      }
      reader.position = start;
      return this.salvage(attempt, reader, error as Error);
    }
  }

  /** The damage may lie only in results that nobody needs. If not, the sound ones show what state there is to undo. */
  private salvage(attempt: Attempt, reader: XdrReader, error: Error): Reply | undefined {
    const { requests, carried, parts } = attempt;
    const results: unknown[] = [];
    let reply: Reply | undefined;
    try {
      reply = readLeading(reader, requests, 1 + carried.length, results);
    } catch {
      if (results.length > 0 && carried.slice(results.length - 1).every(({ optional }) => optional))
        reply = { results: Array.from([0, ...carried], (_, index) => results[index]), failure: undefined };
    }
    const opName = requests[results.length]?.operation.opName ?? 'COMPOUND';
    let at = 1;
    for (const part of parts) {
      const { call, own } = part;
      if (!reply) call.reached = resultsSoFar(part, results.slice(at, at + own.length));
      const isDamaged = results.length < at + own.length || part === parts.at(-1);
      if (isDamaged && (results.length >= at || part === attempt))
        this.faults.failures.undecodable(call, results.length - at, opName, error);
      at += own.length;
    }
    if (!reply) this.fail(attempt, error, true);
    return reply;
  }

  private sequenceSucceeded(attempt: Attempt, { results, failure }: Reply, now: number): void {
    const { call, session, slot, carried, piggybacks, startedAt } = attempt;
    const sequence = results.shift() as SequenceResult;
    slot.sequenceid = attempt.sequenceid;
    session.slots.follow(sequence.targetHighestSlotid, sequence.highestSlotid);
    this.answeredAt = now;
    if (call.probed) this.faults.probes.answered(call.probed, !failure);
    if (call.isBackground) this.window.measure(attempt.weight, attempt.deliveredBefore, now - startedAt, now);
    this.faults.renewed(startedAt, sequence.statusFlags);
    if (failure?.status === Status.RETRY_UNCACHED_REP && !call.probed) {
      this.startOver(attempt);
      return;
    }
    if (piggybacks.length > 0) {
      const unread = !failure && results.length === carried.length;
      if (unread) this.deferred.refused(piggybacks);
      else this.deferred.arrived(piggybacks, results, carried.length, failure);
      results.length = Math.min(results.length, carried.length);
    }
    this.finish(attempt);
    if (attempt.companions.length === 0) this.settle(attempt, attempt, results, failure);
    else this.settleEach(attempt, results, failure);
  }

  private settleEach(attempt: Attempt, results: unknown[], failure: NfsError | undefined): void {
    const unrun: Call[] = [];
    let at = 0;
    for (const part of attempt.parts) {
      try {
        if (at > results.length) unrun.push(part.call);
        else this.settle(attempt, part, results.slice(at, at + part.own.length), failure);
      } catch (error) {
        part.call.reject(error);
      }
      at += part.own.length;
    }
    if (!attempt.givenUp) for (const call of unrun.reverse()) this.submit(call, 'first');
  }

  /** `results` are the part's own. `failure` concerns it only if they are incomplete. */
  private settle(attempt: Attempt, part: Part, results: unknown[], failure: NfsError | undefined): void {
    const { call, own } = part;
    if (attempt.givenUp) call.options.late?.(resultsSoFar(part, results));
    else if (!failure || results.length === own.length) call.resolve(resultsSoFar(part, results));
    else if (attempt.companions.length > 0 && leavesCrowd(part, results, failure.status))
      this.submit(call, 'first');
    else this.carryOut(afterFailedOperation(part, results, failure), attempt, call, failure.status);
  }

  /** The attempt is off its slot by now, so no wait holds one. */
  private carryOut(decision: Decision, attempt: Attempt, call: Call, status?: number): void {
    const { kind } = decision;
    if (kind === 'succeed') call.resolve(decision.results);
    else if (kind === 'fail') {
      this.faults.failures.failed(call, decision.error);
      call.reject(decision.error);
    } else if (kind === 'renewHandles') {
      this.faults.renewHandles(call).then(
        () => this.submit(call, 'first'),
        (error: unknown) => call.reject(error),
      );
    } else if (kind === 'wait') this.sleepers.add(call, () => this.submit(call, 'first'));
    else if (kind === 'waitForTicket')
      this.sleepers.addFor(TICKET_POLL_MILLISECONDS, call, () => this.submit(call));
    else if (kind === 'askFlavors') this.askFlavors(attempt, call);
    else {
      if (kind === 'checkState') this.faults.stateRejected(attempt.startedAt);
      if (kind === 'newSession') this.faults.sessionLost(attempt.session, status);
      this.submit(call, 'first');
    }
  }

  /** The call waits for a SECINFO, and shares its fate if that is timed out or interrupted. */
  private askFlavors(attempt: Attempt, call: Call): void {
    const query = secinfoQuery(call.requests, call.reached.length);
    const answered = (results: unknown[]): void =>
      this.carryOut(afterSecinfo(call, results.at(-1) as Secinfo[] | undefined), attempt, call);
    const failed = (error: unknown): void => this.carryOut(afterFailedSecinfo(call, error), attempt, call);
    const options = { within: call.options.within };
    if (query) this.submit(new Call(call.credential, query, options, undefined, answered, failed));
    else answered([]);
  }

  /** RFC 8881 sections 2.10.6.2 and 18.46.3. The slot has not moved, unless the request was a retry. */
  private sequenceFailed(attempt: Attempt, link: Link, failure: NfsError): void {
    const { session, slot, call } = attempt;
    const { status } = failure;
    if (call.probed && this.faults.probes.refusedWhole(call.probed))
      this.fail(attempt, new ProbeBarred(call.probed), true);
    else if (status === Status.DELAY) {
      if (attempt.givenUp && !this.letGo(attempt, attempt.givenUp)) return;
      this.sleepers.add(attempt, () => this.replay(attempt));
    } else if (LOST_SESSION.has(status) || status === Status.EXPIRED) {
      this.faults.sessionLost(session, status);
      this.startOver(attempt);
    } else if (status === Status.RETRY_UNCACHED_REP) {
      slot.sequenceid = attempt.sequenceid;
      this.startOver(attempt);
    } else if (status === Status.SEQ_MISORDERED || status === Status.SEQ_FALSE_RETRY) {
      this.startOver(attempt, status === Status.SEQ_MISORDERED ? 'misordered' : 'unsure');
    } else if (status === Status.BADSLOT || status === Status.BAD_HIGH_SLOT) {
      const highest = status === Status.BADSLOT ? slot.id : session.slots.highestBusy;
      if (highest === 0) this.faults.sessionLost(session, status);
      else session.slots.follow(Math.min(highest, session.slots.limit) - 1);
      this.startOver(attempt);
    } else if (status === Status.CONN_NOT_BOUND_TO_SESSION && ++call.retries <= MOST_RETRIES) {
      // A new connection is bound before it takes a call.
      link.close(failure);
      this.replay(attempt);
    } else this.fail(attempt, failure, true);
  }

  /** The attempt came to nothing that we can know of, and the call needs a fresh one. */
  private startOver(attempt: Attempt, trouble?: 'unsure' | 'misordered'): void {
    this.deferred.requeue(attempt.piggybacks);
    this.finish(attempt, trouble);
    if (attempt.givenUp) return;
    this.noteReplay(attempt);
    for (const { call } of attempt.parts.toReversed()) this.submit(call, 'first');
  }

  private noteReplay({ replayed, parts }: Attempt): void {
    for (const { call, own } of replayed ? parts : []) if (changesAnything(own)) call.options.mayHaveRun?.();
  }

  private rejectAll({ parts }: Attempt, error: unknown): void {
    for (const { call } of parts) call.reject(error);
  }

  private fail(attempt: Attempt, error: unknown, reached: boolean): void {
    const { piggybacks, parts } = attempt;
    this.deferred.refused(piggybacks);
    this.finish(attempt, reached ? 'unsure' : undefined);
    // A piggyback or a companion may be what was refused. A call that can have changed nothing tries without any.
    const unrun =
      error instanceof NfsError || (error instanceof RpcError && error.refusal === 'GARBAGE_ARGS');
    const shared = piggybacks.length > 0 || parts.length > 1;
    this.noteReplay(attempt);
    if (attempt.givenUp) return;
    for (const { call, own } of parts.toReversed()) {
      const harmless = !changesAnything(own) || (unrun && !attempt.replayed);
      if (shared && harmless && !call.options.carrier) {
        call.alone = true;
        this.submit(call, 'first');
      } else this.carryOut(afterError(call, error), attempt, call);
    }
  }

  /** Takes the attempt off its slot. */
  private finish(attempt: Attempt, trouble?: 'unsure' | 'misordered'): void {
    const { session, slot, call } = attempt;
    this.attempts[slot.id] = undefined;
    this.journal?.finished(attempt);
    if (call.isBackground) this.window.left(attempt.weight);
    if (trouble) this.faults.slotInDoubt(session, slot, trouble);
    else session.slots.release(slot);
    if (attempt.givenUp) {
      this.rejectAll(attempt, attempt.givenUp);
      for (const held of this.writeFence.answered(attempt).reverse()) this.queue.add(held, 'first');
    }
    if (--this.inFlight > 0 || this.drainWaiters.length === 0) return;
    for (const waiter of this.drainWaiters.splice(0)) waiter();
  }

  private giveUp(attempt: Attempt, error: Error): void {
    attempt.givenUp = error;
    this.writeFence.doubt(attempt);
    // Only the end of its connection makes the transport let go of the caller's memory.
    if (attempt.link) attempt.link.close(error);
    else this.letGo(attempt, error);
  }

  /** Frees the caller of an attempt that no transport holds. Whether the attempt is still to be replayed. */
  private letGo(attempt: Attempt, error: Error): boolean {
    const { parts, session } = attempt;
    const fenced = !this.stoppedBy && attempt.changes && this.faults.fence(session);
    if (this.stoppedBy || (fenced && !parts.some(({ call }) => call.options.late))) {
      this.stranded.delete(attempt);
      this.sleepers.cancel(attempt);
      this.deferred.requeue(attempt.piggybacks);
      this.finish(attempt);
      return false;
    }
    attempt.detach();
    this.rejectAll(attempt, error);
    return true;
  }
}
