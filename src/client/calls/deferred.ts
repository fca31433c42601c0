// Requests that nobody waits for. They ride at the end of other COMPOUNDs, where their failure cannot
// stop anything, and so cost no round trip.
import type { Clock, Timer } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { type Log, messageOf } from '../../base/log.ts';
import type { Request } from '../../protocol/operation.ts';
import { type NfsError, Status } from '../../protocol/status.ts';
import { Sleepers } from './back-off.ts';
import { changesAnything, Progress } from './progress.ts';
import { resultBytes } from './sizes.ts';

/** How long a request waits for a ride, in milliseconds. */
const MOMENT = 50;
/** No deferred operation has longer arguments than a PUTFH. */
const ARGUMENT_BYTES = 140;
const MOST_SETBACKS = 3;
/** Failures that come from the company a request was in, or from overtaking a deferred LOCKU. */
const CROWDED: ReadonlySet<number> = new Set([
  Status.REP_TOO_BIG,
  Status.REP_TOO_BIG_TO_CACHE,
  Status.REQ_TOO_BIG,
  Status.TOO_MANY_OPS,
  Status.RESOURCE,
  Status.LOCKS_HELD,
]);

export interface Rider {
  readonly credential: Credential;
  readonly build: () => readonly Request[];
  readonly done: () => void;
  /** Another way to send it, for when this one fails. It never rejects. */
  readonly fallback: (() => Promise<void>) | undefined;
  /** What it asked for last, and the part of that which was sent. */
  whole: readonly Request[];
  sent: readonly Request[];
  progress: Progress | undefined;
  delays: number;
  setbacks: number;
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
  private readonly sendFerry: (credential: Credential) => Promise<unknown>;
  /** By the credential's key. No list is empty. */
  private readonly waiting = new Map<string, Rider[]>();
  private readonly ferrying = new Set<string>();
  private readonly unfinished = new Map<Rider, Promise<void>>();
  private readonly resting: Sleepers<Rider>;
  private timer: Timer | undefined = undefined;
  /** When the waiting riders get a ferry. The timer may be set earlier: moving it for each rider is dear. */
  private due: number | undefined = undefined;
  private stopped = false;

  constructor(clock: Clock, log: Log, sendFerry: (credential: Credential) => Promise<unknown>) {
    this.clock = clock;
    this.log = log;
    this.sendFerry = sendFerry;
    this.resting = new Sleepers(clock);
  }

  add(
    credential: Credential,
    build: () => readonly Request[],
    fallback?: () => Promise<void>,
  ): Promise<void> {
    if (this.stopped) return Promise.resolve();
    let done = (): void => {};
    const finished = new Promise<void>((resolve) => {
      done = resolve;
    });
    const rider = {
      credential,
      build,
      done,
      fallback,
      whole: [],
      sent: [],
      progress: undefined,
      delays: 0,
      setbacks: 0,
    };
    this.unfinished.set(rider, finished);
    this.wait(rider);
    return finished;
  }

  has(credential: Credential): boolean {
    return this.waiting.size > 0 && this.waiting.has(credential.key);
  }

  /** Takes the riders that fit. An empty COMPOUND takes the first in any case, so that none waits for ever. */
  board(credential: Credential, room: Room, empty: boolean): Rider[] {
    const line = this.waiting.get(credential.key) ?? [];
    const boarded: Rider[] = [];
    for (let rider = line[0]; rider && room.operations > 1; rider = line[0]) {
      this.prepare(rider);
      room.operations -= rider.sent.length;
      room.requestBytes -= rider.sent.length * ARGUMENT_BYTES;
      room.resultBytes -= resultBytes(rider.sent);
      const fits = room.operations >= 0 && room.requestBytes >= 0 && room.resultBytes >= 0;
      if (rider.sent.length === 0) this.finish(rider);
      else if (fits || (empty && boarded.length === 0)) boarded.push(rider);
      else break;
      line.shift();
    }
    if (line.length === 0) this.waiting.delete(credential.key);
    // Else a busy mount's timer would keep catching a rider that has only just come.
    if (this.waiting.size === 0) this.due = undefined;
    return boarded;
  }

  /** `results` from `start` on are the riders'. */
  arrived(riders: readonly Rider[], results: readonly unknown[], start: number, failure?: NfsError): void {
    let at = start;
    for (const rider of riders) {
      if (at + rider.sent.length <= results.length) this.finish(rider);
      else if (at <= results.length && failure) this.failed(rider, results.slice(at), failure);
      else this.wait(rider);
      at += rider.sent.length;
    }
  }

  /** For riders whose COMPOUND did not run, or may not have. */
  turnedBack(riders: readonly Rider[]): void {
    for (const rider of riders) this.wait(rider);
  }

  /** For riders whose COMPOUND was refused whole, perhaps because of them. */
  refused(riders: readonly Rider[]): void {
    for (const rider of riders) {
      if (++rider.setbacks < MOST_SETBACKS) this.wait(rider);
      else this.giveUp(rider);
    }
  }

  flush(): void {
    this.timer?.cancel();
    this.timer = this.due = undefined;
    for (const line of [...this.waiting.values()]) if (line[0]) void this.ferry(line[0].credential);
  }

  /** Resolves when all that is deferred now is over. */
  async drain(): Promise<void> {
    this.flush();
    await Promise.all(this.unfinished.values());
  }

  stop(): void {
    this.stopped = true;
    this.timer?.cancel();
    for (const rider of this.resting.all()) this.resting.cancel(rider);
    this.waiting.clear();
    for (const rider of this.unfinished.keys()) this.finish(rider);
  }

  private async ferry(credential: Credential): Promise<void> {
    const { key } = credential;
    if (this.ferrying.has(key)) return;
    this.ferrying.add(key);
    while (this.waiting.has(key)) {
      try {
        await this.sendFerry(credential);
      } catch (error) {
        // A soft mount's callers must not wait on these for ever. They are still sent if they can be.
        this.log.debug?.(`deferred requests were not sent: ${messageOf(error)}`);
        for (const rider of this.unfinished.keys()) if (rider.credential.key === key) rider.done();
        break;
      }
    }
    this.ferrying.delete(key);
    if (this.waiting.has(key)) this.flushSoon();
  }

  private prepare(rider: Rider): void {
    try {
      rider.whole = rider.build();
      rider.sent = rider.progress?.remainder(rider.whole) ?? rider.whole;
    } catch (error) {
      this.log.debug?.(`a deferred request was dropped: ${messageOf(error)}`);
      rider.sent = [];
    }
  }

  private failed(rider: Rider, results: readonly unknown[], failure: NfsError): void {
    const { status } = failure;
    const delayed = status === Status.DELAY || status === Status.GRACE;
    if (!delayed && !(CROWDED.has(status) && ++rider.setbacks < MOST_SETBACKS)) {
      this.log.debug?.(`a deferred request failed: ${failure.message}`);
      if (CROWDED.has(status) || status === Status.WRONGSEC) this.giveUp(rider);
      else this.finish(rider);
      return;
    }
    if (changesAnything(rider.sent, results.length)) {
      rider.progress ??= new Progress(rider.whole);
      rider.progress.results.push(...results.slice(rider.progress.leadIn));
    }
    if (!this.stopped) this.resting.add(rider, () => this.wait(rider));
  }

  private wait(rider: Rider): void {
    if (this.stopped) return;
    const line = this.waiting.get(rider.credential.key);
    if (line) line.push(rider);
    else this.waiting.set(rider.credential.key, [rider]);
    this.flushSoon();
  }

  private flushSoon(): void {
    this.due ??= this.clock.now() + MOMENT;
    this.timer ??= this.clock.after(MOMENT, this.flushIfDue);
  }

  private readonly flushIfDue = (): void => {
    this.timer = undefined;
    if (this.due === undefined) return;
    const left = this.due - this.clock.now();
    if (left < 1) this.flush();
    else this.timer = this.clock.after(left, this.flushIfDue);
  };

  private giveUp(rider: Rider): void {
    if (rider.fallback && !this.stopped) void rider.fallback().then(() => this.finish(rider));
    else this.finish(rider);
  }

  private finish(rider: Rider): void {
    this.unfinished.delete(rider);
    rider.done();
  }
}
