// A program's wait for one call, which its signal or its timeout can end early.
import type { Clock, Timer } from '../base/clock.ts';
import { ErrnoError } from '../base/errors.ts';
import type { CallOptions } from './api.ts';
import { timeoutOf } from './arguments.ts';
import { abortError, wrongType } from './errors.ts';

/** One listener for each signal, since Node prints a warning when a signal has more than ten. */
const watchers = new WeakMap<AbortSignal, Set<() => void>>();

function tellWatchers(this: AbortSignal): void {
  for (const watcher of watchers.get(this) ?? []) watcher();
}

/** Yields the way to stop watching. */
export function onAbort(signal: AbortSignal, watcher: () => void): () => void {
  if (typeof signal?.addEventListener !== 'function') throw wrongType('signal', 'an AbortSignal', signal);
  const all = watchers.get(signal) ?? new Set();
  watchers.set(signal, all.add(watcher));
  if (all.size === 1) signal.addEventListener('abort', tellWatchers);
  return (): void => {
    if (all.delete(watcher) && all.size === 0) signal.removeEventListener('abort', tellWatchers);
  };
}

/** Counts the bytes that the server has taken from the cache, which holds `capacity` of them. */
export interface WriteMeter {
  readonly capacity: number;
  written(): number;
}

/** Less than this in half a timeout is no progress, so that other files' writes cannot prolong a wait for ever. */
const LEAST_PROGRESS = 1024 * 1024;

export class Waiting {
  /** Why the program no longer waits. The work then stops at its next `check`. */
  stopped: Error | undefined = undefined;
  private readonly clock: Clock;
  private readonly timeout: number;
  private readonly unwatch: (() => void) | undefined;
  private reject: ((error: Error) => void) | undefined = undefined;
  private controller: AbortController | undefined = undefined;
  private timer: Timer | undefined = undefined;
  private progressAt = 0;
  private paused = false;
  private readonly meter: WriteMeter | undefined;
  /** The meter's first and latest readings since the call itself made progress. */
  private readings: readonly [number, number] | undefined = undefined;

  /** With a `meter`, the call may be waiting for the cache to drain, which takes long on a slow link. */
  constructor(clock: Clock, { signal, timeout }: CallOptions, usualTimeout: number, meter?: WriteMeter) {
    this.meter = meter;
    this.clock = clock;
    this.timeout = timeoutOf(timeout ?? usualTimeout);
    if (signal?.aborted) throw abortError(signal);
    this.unwatch = signal === undefined ? undefined : onAbort(signal, () => this.stop(abortError(signal)));
  }

  /** For work that can be called off at once. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.stopped) this.controller.abort();
    return this.controller.signal;
  }

  /** Settles as `work` does, or as soon as the wait is stopped. */
  async for<T>(work: Promise<T>): Promise<T> {
    this.progressed();
    this.expireIn(this.timeout);
    try {
      return await new Promise<T>((resolve, reject) => {
        this.reject = reject;
        work.then(resolve, reject);
        if (this.stopped) reject(this.stopped);
      });
    } finally {
      this.timer?.cancel();
      this.unwatch?.();
    }
  }

  stop(reason: Error): void {
    this.stopped ??= reason;
    this.reject?.(reason);
    this.controller?.abort();
  }

  check(): void {
    if (this.stopped) throw this.stopped;
  }

  progressed(): void {
    this.progressAt = this.clock.now();
    this.readings = undefined;
  }

  /** For a wait that is not the server's doing, and so has no timeout. It throws once the wait is stopped. */
  async untimed<T>(other: T | Promise<T>): Promise<T> {
    this.check();
    let unwatch = (): void => {};
    this.paused = true;
    try {
      return await new Promise<T>((resolve, reject) => {
        unwatch = onAbort(this.signal, () => reject(this.stopped));
        Promise.resolve(other).then(resolve, reject);
      });
    } finally {
      unwatch();
      this.paused = false;
      this.progressed();
    }
  }

  private draining(): boolean {
    if (!this.meter) return false;
    const now = this.meter.written();
    const [first, latest] = this.readings ?? [now, now];
    this.readings = [first, now];
    return now - latest >= LEAST_PROGRESS && latest - first < this.meter.capacity;
  }

  private expireIn(milliseconds: number): void {
    if (milliseconds === Infinity) return;
    this.timer = this.clock.after(Math.min(milliseconds, this.timeout / 2), () => {
      if (this.paused || this.draining()) this.progressAt = this.clock.now();
      const left = this.progressAt + this.timeout - this.clock.now();
      if (left > 0) this.expireIn(left);
      else this.stop(new ErrnoError('ETIMEDOUT', `no progress in ${this.timeout / 1000} s`));
    });
  }
}
