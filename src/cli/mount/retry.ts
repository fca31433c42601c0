// `retry` and `bg`: waiting for a server that is not up yet.
import type { Clock } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';

const FIRST_PAUSE = 250;
const LONGEST_PAUSE = 10_000;

export interface Retrying {
  readonly clock: Clock;
  readonly milliseconds: number;
  readonly stop: AbortSignal;
  /** Hears each new cause for which another try will follow. */
  waiting(cause: RemedyError): void;
}

/** Tries until `attempt` works, fails for good, or time is up. A stop ends a pause, and the last failure stands. */
export async function retrying<T>(how: Retrying, attempt: () => Promise<T>): Promise<T> {
  const { clock, stop } = how;
  const deadline = clock.now() + how.milliseconds;
  let heard: string | undefined;
  for (let pause = FIRST_PAUSE; ; pause = Math.min(pause * 1.5, LONGEST_PAUSE)) {
    try {
      return await attempt();
    } catch (error) {
      const left = deadline - clock.now();
      if (!(error instanceof RemedyError && error.transient) || left <= 0 || stop.aborted) throw error;
      if (error.message !== heard) how.waiting(error);
      heard = error.message;
      await new Promise<void>((resolve) => {
        const timer = clock.after(Math.min(pause, left), end);
        stop.addEventListener('abort', end);
        function end(): void {
          timer.cancel();
          stop.removeEventListener('abort', end);
          resolve();
        }
      });
      if (stop.aborted) throw error;
    }
  }
}
