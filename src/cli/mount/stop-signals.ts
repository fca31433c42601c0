// The signals that end the daemon, and which of them mean "give up on unflushed data".
import type { Clock } from '../../base/clock.ts';
import type { Log } from '../../base/log.ts';

/** Signals that come sooner after the first are its copies, as from a wrapper that forwards what it gets too. */
const SAME_REQUEST = 1000;

export interface StopSignals {
  /** Whether a second request has come. */
  hurried(): boolean;
  /** For a signal that the keeper got and has counted, and that this process may get as well. */
  relay(signal: string, again: boolean): void;
}

/** SIGHUP never counts as a second request: logind sends it after SIGTERM, and a closing terminal sends it unasked. */
export function watchStopSignals(clock: Clock, log: Log, stop: (signal: string) => void): StopSignals {
  let phase: 'unasked' | 'just asked' | 'asked' | 'hurried' = 'unasked';
  const count = (): void => {
    if (phase === 'asked') phase = 'hurried';
    if (phase !== 'unasked') return;
    phase = 'just asked';
    // The immediate comes after any signal that arrived while this thread was held up.
    clock.after(SAME_REQUEST, () =>
      setImmediate(() => {
        phase = 'asked';
        log.info('still unmounting; another SIGINT or SIGTERM gives up on unflushed data');
      }),
    );
  };
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) {
    process.on(signal, () => {
      if (signal !== 'SIGHUP') count();
      stop(signal);
    });
  }
  return {
    hurried: () => phase === 'hurried',
    relay(signal, again) {
      if (again) phase = 'hurried';
      else if (phase === 'unasked' && signal !== 'SIGHUP') count();
      stop(signal);
    },
  };
}
