// The signals that end the daemon, and which of them mean "give up on unflushed data".
import type { Clock } from '../../base/clock.ts';
import type { Log } from '../../base/log.ts';

/** Signals that come sooner after the first are its copies, as from a wrapper that forwards what it gets too. */
const SAME_REQUEST = 1000;

/** SIGHUP never counts as a second request: logind sends it after SIGTERM, and a closing terminal sends it unasked. */
export class StopSignals {
  readonly #clock: Clock;
  readonly #log: Log;
  #phase: 'unasked' | 'just asked' | 'asked' | 'hurried' = 'unasked';

  constructor(clock: Clock, log: Log, stop: (signal: string) => void) {
    this.#clock = clock;
    this.#log = log;
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) {
      process.on(signal, () => {
        if (signal !== 'SIGHUP') this.#count();
        stop(signal);
      });
    }
  }

  get hurried(): boolean {
    return this.#phase === 'hurried';
  }

  #count(): void {
    if (this.#phase === 'asked') this.#phase = 'hurried';
    if (this.#phase !== 'unasked') return;
    this.#phase = 'just asked';
    // The immediate comes after any signal that arrived while this thread was held up.
    this.#clock.after(SAME_REQUEST, () =>
      setImmediate(() => {
        this.#phase = 'asked';
        this.#log.info('still unmounting; another SIGINT or SIGTERM gives up on unflushed data');
      }),
    );
  }
}
