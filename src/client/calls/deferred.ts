// Requests that nobody waits for. They are piggybacked at the end of other COMPOUNDs, where their failure
// cannot stop anything, and so cost no round trip. If none comes, a carrier is sent: a COMPOUND of their own.
import type { Clock, Timer } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { type Log, messageOf } from '../../base/log.ts';
import type { Request } from '../../protocol/operation.ts';
import { type NfsError, Status } from '../../protocol/status.ts';
import { Sleepers, TRY_LATER } from '../back-off.ts';
import type { KnownFiles } from '../compound-sender.ts';
import { fitted } from './fitting.ts';
import { changesAnything, keep, type Progress } from './progress.ts';
import { resultBytes } from './sizes.ts';

/** How long a request waits to be piggybacked, in milliseconds. */
const CARRIER_DELAY = 50;
/** No deferred operation has longer arguments than a PUTFH. */
const ARGUMENT_BYTES = 140;
const MOST_RETRIES = 3;
/** Failures that come from the rest of the COMPOUND, or from a CLOSE that overtook a deferred LOCKU. */
const RETRIABLE: ReadonlySet<number> = new Set([
  Status.REP_TOO_BIG,
  Status.REP_TOO_BIG_TO_CACHE,
  Status.REQ_TOO_BIG,
  Status.TOO_MANY_OPS,
  Status.RESOURCE,
  Status.LOCKS_HELD,
]);

export interface Piggyback {
  readonly credential: Credential;
  readonly build: () => readonly Request[];
  /** False if it may yet be sent. */
  readonly done: (over: boolean) => void;
  /** Another way to send it, for when this one fails. It never rejects. */
  readonly fallback: (() => Promise<boolean>) | undefined;
  /** What it asked for last, and the part of that which was sent. */
  requests: readonly Request[];
  sent: readonly Request[];
  progress: Progress | undefined;
  delays: number;
  retries: number;
}

/** What a COMPOUND has left. */
export interface Room {
  operations: number;
  requestBytes: number;
  resultBytes: number;
}

export class Deferred {
  private readonly clock: Clock;
  private readonly log: Log;
  private readonly sendCarrier: (credential: Credential) => Promise<unknown>;
  /** By the credential's key. No list is empty. */
  private readonly waiting = new Map<string, Piggyback[]>();
  private readonly carrying = new Set<string>();
  private readonly unfinished = new Map<Piggyback, Promise<boolean>>();
  private readonly sleepers: Sleepers<Piggyback>;
  private timer: Timer | undefined = undefined;
  /** When a carrier is sent. The timer may be set earlier: moving it for each request is costly. */
  private due: number | undefined = undefined;
  private stopped = false;
  files: KnownFiles | undefined = undefined;

  constructor(clock: Clock, log: Log, sendCarrier: (credential: Credential) => Promise<unknown>) {
    this.clock = clock;
    this.log = log;
    this.sendCarrier = sendCarrier;
    this.sleepers = new Sleepers(clock);
  }

  add(
    credential: Credential,
    build: () => readonly Request[],
    fallback?: () => Promise<boolean>,
  ): Promise<boolean> {
    if (this.stopped) return Promise.resolve(true);
    let done = (_over: boolean): void => {};
    const finished = new Promise<boolean>((resolve) => {
      done = resolve;
    });
    const piggyback = {
      credential,
      build,
      done,
      fallback,
      requests: [],
      sent: [],
      progress: undefined,
      delays: 0,
      retries: 0,
    };
    this.unfinished.set(piggyback, finished);
    this.wait(piggyback);
    return finished;
  }

  has(credential: Credential): boolean {
    return this.waiting.size > 0 && this.waiting.has(credential.key);
  }

  /** Takes those that fit. An empty COMPOUND takes the first in any case, so that none waits for ever. */
  take(credential: Credential, room: Room, empty: boolean): Piggyback[] {
    const line = this.waiting.get(credential.key) ?? [];
    const taken: Piggyback[] = [];
    for (let piggyback = line[0]; piggyback && room.operations > 1; piggyback = line[0]) {
      this.prepare(piggyback);
      room.operations -= piggyback.sent.length;
      room.requestBytes -= piggyback.sent.length * ARGUMENT_BYTES;
      room.resultBytes -= resultBytes(piggyback.sent);
      const fits = room.operations >= 0 && room.requestBytes >= 0 && room.resultBytes >= 0;
      if (piggyback.sent.length === 0) this.finish(piggyback);
      else if (fits || (empty && taken.length === 0)) taken.push(piggyback);
      else break;
      line.shift();
    }
    if (line.length === 0) this.waiting.delete(credential.key);
    // Else a busy mount's timer would keep catching a request that has only just come.
    if (this.waiting.size === 0) this.due = undefined;
    return taken;
  }

  /** `results` from `start` on are theirs. */
  arrived(
    piggybacks: readonly Piggyback[],
    results: readonly unknown[],
    start: number,
    failure?: NfsError,
  ): void {
    let at = start;
    for (const piggyback of piggybacks) {
      if (at + piggyback.sent.length <= results.length) this.finish(piggyback);
      else if (at <= results.length && failure) this.failed(piggyback, results.slice(at), failure);
      else this.wait(piggyback);
      at += piggyback.sent.length;
    }
  }

  /** Their COMPOUND did not run, or may not have. */
  requeue(piggybacks: readonly Piggyback[]): void {
    for (const piggyback of piggybacks) this.wait(piggyback);
  }

  /** Their COMPOUND was refused whole, perhaps because of them. */
  refused(piggybacks: readonly Piggyback[]): void {
    for (const piggyback of piggybacks) {
      if (++piggyback.retries < MOST_RETRIES) this.wait(piggyback);
      else this.giveUp(piggyback);
    }
  }

  flush(): void {
    this.timer?.cancel();
    this.timer = this.due = undefined;
    for (const line of [...this.waiting.values()]) if (line[0]) void this.carry(line[0].credential);
  }

  /** Resolves when all that is deferred now is over. */
  async drain(): Promise<void> {
    this.flush();
    await Promise.all(this.unfinished.values());
  }

  stop(): void {
    this.stopped = true;
    this.timer?.cancel();
    for (const piggyback of this.sleepers.all()) this.sleepers.cancel(piggyback);
    this.waiting.clear();
    for (const piggyback of this.unfinished.keys()) this.finish(piggyback);
  }

  private async carry(credential: Credential): Promise<void> {
    const { key } = credential;
    if (this.carrying.has(key)) return;
    this.carrying.add(key);
    while (this.waiting.has(key)) {
      try {
        await this.sendCarrier(credential);
      } catch (error) {
        // A soft mount's callers must not wait on these for ever. They are still sent if they can be.
        this.log.debug?.(`deferred requests were not sent: ${messageOf(error)}`);
        for (const piggyback of this.unfinished.keys())
          if (piggyback.credential.key === key) piggyback.done(false);
        break;
      }
    }
    this.carrying.delete(key);
    if (this.waiting.has(key)) this.flushSoon();
  }

  private prepare(piggyback: Piggyback): void {
    try {
      piggyback.requests = this.files ? fitted(piggyback.build(), this.files) : piggyback.build();
      piggyback.sent = piggyback.progress?.remainder(piggyback.requests) ?? piggyback.requests;
    } catch (error) {
      this.log.debug?.(`a deferred request was dropped: ${messageOf(error)}`);
      piggyback.sent = [];
    }
  }

  private failed(piggyback: Piggyback, results: readonly unknown[], failure: NfsError): void {
    const { status } = failure;
    if (!TRY_LATER.has(status) && !(RETRIABLE.has(status) && ++piggyback.retries < MOST_RETRIES)) {
      this.log.debug?.(`a deferred request failed: ${failure.message}`);
      if (RETRIABLE.has(status) || status === Status.WRONGSEC || status === Status.FHEXPIRED)
        this.giveUp(piggyback);
      else this.finish(piggyback);
      return;
    }
    if (changesAnything(piggyback.sent, results.length)) keep(piggyback, results);
    if (!this.stopped) this.sleepers.add(piggyback, () => this.wait(piggyback));
  }

  private wait(piggyback: Piggyback): void {
    if (this.stopped) return;
    const line = this.waiting.get(piggyback.credential.key);
    if (line) line.push(piggyback);
    else this.waiting.set(piggyback.credential.key, [piggyback]);
    this.flushSoon();
  }

  private flushSoon(): void {
    this.due ??= this.clock.now() + CARRIER_DELAY;
    this.timer ??= this.clock.after(CARRIER_DELAY, this.flushIfDue);
  }

  private readonly flushIfDue = (): void => {
    this.timer = undefined;
    if (this.due === undefined) return;
    const left = this.due - this.clock.now();
    if (left < 1) this.flush();
    else this.timer = this.clock.after(left, this.flushIfDue);
  };

  private giveUp(piggyback: Piggyback): void {
    if (piggyback.fallback && !this.stopped)
      void piggyback.fallback().then((over) => this.finish(piggyback, over));
    else this.finish(piggyback);
  }

  private finish(piggyback: Piggyback, over = true): void {
    this.unfinished.delete(piggyback);
    piggyback.done(over);
  }
}
