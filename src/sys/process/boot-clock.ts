// A clock that counts the time for which the machine was suspended. The server's lease runs on
// meanwhile, but Node's clock and timers (CLOCK_MONOTONIC) stand still.
import { performance } from 'node:perf_hooks';
import { type Clock, systemClock, type Timer } from '../../base/clock.ts';
import { libcFunction, read } from '../libc.ts';
import { watchReadable } from '../poll.ts';

const CLOCK_BOOTTIME = 7;
const TFD_CLOEXEC = 0o2000000;
/** The alarm's period. It rings as the machine wakes from any sleep that was longer. */
const ALARM_SECONDS = 1n;
/** In milliseconds. Less may be the gap between the readings of the two clocks. */
const SHORTEST_SLEEP = 250;

const clockGettime = libcFunction<(clock: number, time: Uint32Array) => number>(
  'int clock_gettime(int, void *)',
);
const timerfdCreate = libcFunction<(clock: number, flags: number) => number>('int timerfd_create(int, int)');
const timerfdSettime = libcFunction<
  (descriptor: number, flags: number, times: BigInt64Array, old: null) => number
>('int timerfd_settime(int, int, const void *, void *)');

/** A little-endian struct timespec. Reading its low halves makes no bigint. */
const timespec = new Uint32Array(new ArrayBuffer(16));

function sinceBoot(): number {
  clockGettime(CLOCK_BOOTTIME, timespec);
  return (timespec[0] as number) * 1e3 + (timespec[2] as number) / 1e6;
}

/** Calls `ring` about once a second, for as long as the process lives. */
function startAlarm(ring: () => void): void {
  const descriptor = timerfdCreate(CLOCK_BOOTTIME, TFD_CLOEXEC);
  if (descriptor < 0) {
    // A sandbox may lack the call. Waking is then noticed up to a second late.
    setInterval(ring, Number(ALARM_SECONDS) * 1000).unref();
    return;
  }
  timerfdSettime(descriptor, 0, BigInt64Array.of(ALARM_SECONDS, 0n, ALARM_SECONDS, 0n), null);
  const expirations = Buffer.alloc(8);
  watchReadable(descriptor, () => {
    read(descriptor, expirations, expirations.length);
    ring();
  }).unref();
}

class BootTimer implements Timer {
  private readonly pending: Set<BootTimer>;
  private readonly due: number;
  private readonly action: () => void;
  private timer: Timer;

  constructor(pending: Set<BootTimer>, milliseconds: number, action: () => void) {
    this.pending = pending.add(this);
    this.due = sinceBoot() + milliseconds;
    this.action = (): void => {
      pending.delete(this);
      action();
    };
    this.timer = systemClock.after(milliseconds, this.action);
  }

  cancel(): void {
    this.pending.delete(this);
    this.timer.cancel();
  }

  countSleep(): void {
    this.timer.cancel();
    this.timer = systemClock.after(Math.max(0, this.due - sinceBoot()), this.action);
  }
}

export class BootClock implements Clock {
  private readonly start = sinceBoot();
  private readonly timers = new Set<BootTimer>();
  private readonly listeners: ((slept: number) => void)[] = [];
  /** How far this clock was ahead of Node's after the last sleep. */
  private lead = this.now() - performance.now();

  constructor() {
    startAlarm(() => this.noticeSleep());
  }

  now(): number {
    return sinceBoot() - this.start;
  }

  after(milliseconds: number, action: () => void): Timer {
    return new BootTimer(this.timers, milliseconds, action);
  }

  onWake(listener: (slept: number) => void): void {
    this.listeners.push(listener);
  }

  private noticeSleep(): void {
    const slept = this.now() - performance.now() - this.lead;
    if (slept < SHORTEST_SLEEP) return;
    this.lead += slept;
    for (const timer of this.timers) timer.countSleep();
    for (const listener of this.listeners) listener(slept);
  }
}
