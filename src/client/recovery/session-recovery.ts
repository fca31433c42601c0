// The one recovery loop (RFC 8881 section 8.4). A fault only notes what is needed. The loop does the
// most basic need first and strikes it off when it is met, so a fault in mid-recovery just adds to the list.
import { sleep } from '../../base/clock.ts';
import { messageOf } from '../../base/log.ts';
import { attributeMask } from '../../protocol/attributes.ts';
import { GETATTR, PUTROOTFH } from '../../protocol/operations/names.ts';
import { ExchangeFlag, RECLAIM_COMPLETE } from '../../protocol/operations/session.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { backOff } from '../back-off.ts';
import type { Dispatcher } from '../calls/dispatcher.ts';
import { RecoveryInterrupted, type Send, type StateListener } from '../compound-sender.ts';
import type { Paths } from '../connections/paths.ts';
import { retuned, type Settings, type Tuning } from '../options.ts';
import type { Statistics } from '../reports/statistics.ts';
import type { Binding } from '../session/binding.ts';
import type { Calibration, Capabilities } from '../session/calibration.ts';
import type { Handshake, Identity } from '../session/handshake.ts';
import type { Lease } from '../session/lease.ts';
import type { Session } from '../session/session.ts';
import type { SessionOptions } from '../session/session-options.ts';

/** In the order in which they are met. */
const NEEDS = ['session', 'setUp', 'reclaim', 'reclaimComplete', 'reopen', 'checkState', 'tune'] as const;
type Need = (typeof NEEDS)[number];

/** After this many failures of a step that only repairs state, the mount goes on without it. */
const MOST_FAILURES = 4;

/** A server that lacks RECLAIM_COMPLETE cannot be waiting for it. */
const NOTHING_TO_COMPLETE = [
  Status.COMPLETE_ALREADY,
  Status.NOTSUPP,
  Status.OP_ILLEGAL,
  Status.INVAL,
  Status.WRONG_CRED,
];

export interface RecoveryParts {
  readonly settings: Settings;
  readonly paths: Paths;
  readonly dispatcher: Dispatcher;
  readonly handshake: Handshake;
  readonly binding: Binding;
  readonly calibration: Calibration;
  readonly capabilities: Capabilities;
  readonly options: SessionOptions;
  readonly lease: Lease;
  readonly statistics: Statistics;
  readonly listener: StateListener | undefined;
  readonly sendOwn: Send;
  /** For the listener's calls, which are made for users. */
  readonly send: Send;
}

export function sendWithin(within: Session, send: Send): Send {
  return (credential, requests, options) =>
    send(credential, requests, { ...options, within } as typeof options);
}

/** How far a recovery had come. */
export interface RecoveryFacts {
  readonly needs: readonly Need[];
  readonly leaseRanOut: boolean;
  readonly reclaimBarred: boolean;
}

interface TuneRequest {
  readonly change: Tuning;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

export class SessionRecovery {
  private readonly parts: RecoveryParts;
  private readonly needs = new Set<Need>();
  private readonly tuneRequests: TuneRequest[] = [];
  private step: Need | undefined = undefined;
  private running = false;
  private stopped = false;
  private leaseRanOut = false;
  /** Until the state is rebuilt, however many client IDs that takes. */
  private reclaimBarred = false;
  private cutPauseShort: (() => void) | undefined = undefined;
  /** When the state was last checked or rebuilt. What an older call reports has been dealt with. */
  private repairedAt = Number.NEGATIVE_INFINITY;
  private settleInherited: (() => Promise<void>) | undefined = undefined;
  /** Hears of each change to the client ID, the session or `facts`, before the server does. */
  changed: (() => void) | undefined = undefined;

  constructor(parts: RecoveryParts) {
    this.parts = parts;
  }

  get active(): boolean {
    return this.running;
  }

  get establishing(): boolean {
    return this.pending('session');
  }

  /** Whether the server may have dropped state that we think we hold. */
  get stateInDoubt(): boolean {
    return this.running && NEEDS.some((need) => need !== 'tune' && this.pending(need));
  }

  /** Whether SESSION_CTL may be about to need slot 0. */
  get tuning(): boolean {
    return this.step === 'tune' || this.step === 'setUp';
  }

  get facts(): RecoveryFacts {
    const needs = NEEDS.filter((need) => need !== 'tune' && this.pending(need));
    return { needs, leaseRanOut: this.leaseRanOut, reclaimBarred: this.reclaimBarred };
  }

  /** Goes on from another process's session, which is replaced once `settle` has dealt with its slots. */
  resume({ needs, leaseRanOut, reclaimBarred }: RecoveryFacts, settle: () => Promise<void>): void {
    this.leaseRanOut = leaseRanOut;
    this.reclaimBarred = reclaimBarred;
    this.settleInherited = settle;
    for (const need of needs) this.needs.add(need);
    this.need('session');
  }

  /** The first session. Unlike later ones, it fails if the server refuses. */
  establish(): Promise<void> {
    this.needs.add('session');
    return this.run(true);
  }

  sessionLost(session: Session, status?: number): void {
    const wasLive = session.state === 'live';
    if (status === Status.BADSESSION) session.state = 'gone';
    else if (wasLive) session.state = 'ending';
    if (!wasLive || session !== this.parts.dispatcher.session) return;
    if (status === Status.EXPIRED) this.leaseRanOut = true;
    this.parts.dispatcher.interrupt();
    this.need('session');
  }

  /** False if the report is older than a recovery that is over or under way. */
  stateRejected(sentAt: number): boolean {
    if (sentAt < this.repairedAt || this.stateInDoubt) return false;
    this.need('checkState');
    return true;
  }

  /** After a time without a backchannel. A server may have dropped what it could not recall, and need not say so. */
  checkDelegations(): void {
    if (this.parts.listener?.holdsDelegations) this.need('checkState');
  }

  /** The server kept the session through a restart, but not the state. */
  reclaimNeeded(sentAt: number): boolean {
    if (sentAt < this.repairedAt || this.stateInDoubt) return false;
    this.voidState(true);
    this.need('reclaim');
    return true;
  }

  tune(change: Tuning): Promise<void> {
    return new Promise((resolve, reject) => {
      retuned(this.parts.options.tuning, change);
      if (this.stopped) throw new RecoveryInterrupted('the mount has ended');
      this.tuneRequests.push({ change, resolve, reject });
      this.need('tune');
    });
  }

  stop(error: Error): void {
    this.stopped = true;
    this.cutPauseShort?.();
    for (const request of this.tuneRequests.splice(0)) request.reject(error);
  }

  private pending(need: Need): boolean {
    return this.step === need || this.needs.has(need);
  }

  private need(need: Need): void {
    this.needs.add(need);
    this.changed?.();
    if (!this.running && !this.stopped) void this.run(false);
  }

  private async run(first: boolean): Promise<void> {
    const { dispatcher, settings } = this.parts;
    this.running = dispatcher.paused = true;
    // The fault is being reported from inside the dispatcher, which has yet to finish with that reply.
    await Promise.resolve();
    let failures = 0;
    let rounds = 0;
    let complaint: string | undefined;
    for (let need = this.nextNeed(); need; need = this.nextNeed()) {
      this.step = need;
      this.needs.delete(need);
      this.changed?.();
      try {
        // A server that drops each new session at once must not make us spin.
        if (need === 'session' && failures === 0 && ++rounds > 2) await this.pause(backOff(rounds - 3));
        await this.meet(need);
        failures = 0;
      } catch (error) {
        this.needs.add(need);
        if (error instanceof RecoveryInterrupted && this.needs.has('session')) continue;
        const passing = hasStatus(error, Status.DELAY, Status.BACK_CHAN_BUSY, Status.STALE_CLIENTID);
        if (first && (!passing || failures >= 2 * MOST_FAILURES)) throw error;
        if (!passing && !this.stopped && messageOf(error) !== complaint) {
          complaint = messageOf(error);
          settings.log.error(
            `recovery with ${settings.paths[0]?.name} failed, and is tried again: ${complaint}`,
          );
        }
        if (++failures >= MOST_FAILURES && need !== 'session') this.needs.delete(need);
        await this.pause(backOff(failures - 1));
      } finally {
        this.step = undefined;
      }
    }
    this.running = dispatcher.paused = false;
    this.changed?.();
    dispatcher.pump();
  }

  private nextNeed(): Need | undefined {
    return this.stopped ? undefined : NEEDS.find((need) => this.needs.has(need));
  }

  private pause(milliseconds: number): Promise<void> {
    if (this.stopped) return Promise.resolve();
    return new Promise((resolve) => {
      const timer = this.parts.settings.clock.after(milliseconds, resolve);
      this.cutPauseShort = (): void => {
        timer.cancel();
        resolve();
      };
    });
  }

  private async meet(need: Need): Promise<void> {
    if (need === 'session') return this.replaceSession();
    const { dispatcher, settings, listener } = this.parts;
    const session = dispatcher.session as Session;
    const send = sendWithin(session, this.parts.sendOwn);
    const sendForUsers = sendWithin(session, this.parts.send);
    if (need === 'setUp') return this.setUp(session, send);
    if (need === 'tune') return this.retune(session, send);
    if (need === 'reclaim') await listener?.reclaim(sendForUsers);
    else if (need === 'reopen') await listener?.reopen(sendForUsers);
    else if (need === 'checkState') await listener?.checkState(sendForUsers);
    else {
      await send(settings.machine, [RECLAIM_COMPLETE({ oneFs: false })]).catch((error: unknown) => {
        if (!hasStatus(error, ...NOTHING_TO_COMPLETE)) throw error;
      });
    }
    if (session.state !== 'live') throw new RecoveryInterrupted();
    if (need === 'reopen') this.reclaimBarred = false;
    this.repairedAt = settings.clock.now();
  }

  private async replaceSession(): Promise<void> {
    const { dispatcher, handshake, options } = this.parts;
    // Each call on the old session gets its answer first: only that tells whether it ran.
    await dispatcher.drained();
    if (this.settleInherited) await this.settleInherited();
    this.settleInherited = undefined;
    this.changed?.();
    if (dispatcher.session) await handshake.destroySession(dispatcher.session);
    if (this.leaseRanOut) handshake.startAfresh();
    const previous = handshake.identity;
    if (await handshake.identify()) this.newClientId(previous, handshake.identity as Identity);
    else this.checkDelegations();
    this.changed?.();
    try {
      this.adopt(await handshake.createSession(options.tuning));
    } catch (error) {
      if (hasStatus(error, Status.EXPIRED, Status.SEQ_MISORDERED)) this.leaseRanOut = true;
      throw error;
    }
  }

  private newClientId(previous: Identity | undefined, identity: Identity): void {
    const { capabilities, settings, statistics, lease } = this.parts;
    const untried = settings.extensions ? undefined : false;
    capabilities.workflowTag = capabilities.sessionCtl = capabilities.sequenceQuery = untried;
    capabilities.fence = settings.extensions && (identity.flags & ExchangeFlag.SUPP_FENCE_OPS) !== 0;
    statistics.counters.clientIds++;
    lease.known = false;
    // A data server has no attributes, and keeps the metadata server's lease time (section 13.1.1).
    if (settings.dataServer) lease.learn(settings.dataServer.leaseSeconds);
    this.needs.add('reclaimComplete');
    if (previous) {
      // State from another server scope must not be reclaimed (section 8.4.2.1).
      this.reclaimBarred ||= this.leaseRanOut || previous.serverScope !== identity.serverScope;
      const cause = this.leaseRanOut ? 'let our lease run out' : 'has restarted, or let our lease run out';
      settings.log.warning(`${settings.paths[0]?.name} ${cause}; recovering open files and locks`);
      this.voidState(!this.reclaimBarred);
    }
    this.leaseRanOut = false;
  }

  private voidState(mayReclaim: boolean): void {
    if (mayReclaim) this.needs.add('reclaim');
    else this.needs.delete('reclaim');
    this.needs.add('reclaimComplete').add('reopen').delete('checkState');
    this.parts.listener?.stateVoid(mayReclaim);
  }

  private adopt(session: Session): void {
    this.parts.dispatcher.session = session;
    this.parts.statistics.counters.sessions++;
    this.needs.add('setUp').delete('session');
  }

  private async setUp(session: Session, send: Send): Promise<void> {
    const { options, binding, calibration, capabilities, dispatcher, paths, lease } = this.parts;
    paths.redialNow();
    await binding.bindAll(session);
    await options.probeSessionCtl(send, session);
    // Some servers take the 4.1 number of SEQUENCE_QUERY for ALLOCATE, so it is tried only in need.
    const query = session.minorVersion === 2 && capabilities.sequenceQuery === undefined;
    await Promise.all([
      options.applyTag(send),
      binding.ensureBackchannel(),
      lease.known || this.learnLeaseTime(send),
      query && calibration.query(session, 0),
    ]);
    dispatcher.tag = options.compoundTag;
  }

  private async learnLeaseTime(send: Send): Promise<void> {
    const { settings, lease } = this.parts;
    try {
      const [, { leaseTime }] = await send(settings.machine, [
        PUTROOTFH(),
        GETATTR(attributeMask('leaseTime')),
      ]);
      if (leaseTime) lease.learn(leaseTime);
    } catch (error) {
      // The root may be closed to this credential. Mounting the export says so better, if it matters.
      if (error instanceof RecoveryInterrupted) throw error;
      settings.log.debug?.(`the lease time is unknown: ${messageOf(error)}`);
    }
  }

  private async retune(session: Session, send: Send): Promise<void> {
    const { dispatcher, handshake, options, settings } = this.parts;
    await dispatcher.drained();
    const request = this.tuneRequests[0];
    if (!request) return;
    if (session.state !== 'live') throw new RecoveryInterrupted();
    const tuning = retuned(options.tuning, request.change);
    try {
      if (!(await options.resize(send, session, tuning))) {
        this.adopt(await handshake.createSession(tuning));
        // A callback on the old session may be in progress; if it outlasts this, the server keeps a spare.
        await handshake
          .destroySession(session)
          .catch(() => sleep(settings.clock, backOff(0)).then(() => handshake.destroySession(session)))
          .catch(() => {});
      }
      options.tuning = tuning;
      request.resolve();
    } catch (error) {
      if (error instanceof RecoveryInterrupted) throw error;
      if (hasStatus(error, Status.STALE_CLIENTID)) this.sessionLost(session);
      request.reject(error);
    }
    this.tuneRequests.shift();
    if (this.tuneRequests.length > 0) this.needs.add('tune');
  }
}
