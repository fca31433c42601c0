// No process stays stuck. Once a request has been read, even SIGKILL waits for its reply, so the
// daemon itself must notice that a caller is dying, and answer without the server.
import type { Clock, Timer } from '../../base/clock.ts';
import { FlightMap } from '../../base/flight-map.ts';
import type { ThreadState } from '../../sys/proc-status.ts';

export interface Waiter {
  readonly unique: number;
  /** The calling thread; 0 for the kernel's own write-back. */
  readonly pid: number;
  readonly onSignal: (() => void) | undefined;
  refuse(code: 'EINTR' | 'ENOTCONN'): void;
}

export interface Surroundings {
  readonly clock: Clock;
  serverResponding(): boolean;
  threadState(threadId: number): ThreadState | undefined;
}

interface Wait {
  readonly waiter: Waiter;
  interrupted: boolean;
  /** Whether it was there at the last look. Most requests end sooner, and cost no read of /proc. */
  seen: boolean;
  processId: number | undefined;
}

const LOOK_INTERVAL = 100;

export class WaitingRequests {
  private readonly waits = new FlightMap<Wait>();
  private readonly surroundings: Surroundings;
  private timer: Timer | undefined;

  constructor(surroundings: Surroundings) {
    this.surroundings = surroundings;
  }

  add(waiter: Waiter): void {
    this.waits.add(waiter.unique, { waiter, interrupted: false, seen: false, processId: undefined });
    this.lookLater();
  }

  remove(waiter: Waiter): void {
    this.waits.take(waiter.unique);
  }

  /**
   * INTERRUPT comes once, for any signal. EINTR for a mkdir that runs on would make the program's
   * retry fail, so this only starts the watch for a fatal one.
   */
  interrupt(unique: number): void {
    const wait = this.waits.get(unique);
    if (!wait) return;
    wait.interrupted = true;
    wait.waiter.onSignal?.();
  }

  /** The mount is going away. */
  refuseAll(): void {
    this.timer?.cancel();
    this.timer = undefined;
    for (const { waiter } of this.waits.values()) letGo(waiter, 'ENOTCONN');
  }

  private lookLater(): void {
    this.timer ??= this.surroundings.clock.after(LOOK_INTERVAL, () => {
      this.timer = undefined;
      this.look();
      if (this.waits.size > 0) this.lookLater();
    });
  }

  private look(): void {
    const silent = !this.surroundings.serverResponding();
    const states = new Map<number, ThreadState | undefined>();
    const stateOf = (threadId: number): ThreadState | undefined => {
      if (!states.has(threadId)) states.set(threadId, this.surroundings.threadState(threadId));
      return states.get(threadId);
    };
    for (const wait of this.waits.values()) {
      const suspect = wait.seen && wait.waiter.pid !== 0 && (wait.interrupted || silent);
      wait.seen = true;
      if (suspect && isDying(wait, stateOf, silent)) letGo(wait.waiter, 'EINTR');
    }
  }
}

/**
 * No INTERRUPT comes for the FLUSH of an exiting process, or for asynchronous I/O, which exit waits
 * for. While the server answers, an exit does wait: a script's next step expects the data there.
 */
function isDying(
  wait: Wait,
  stateOf: (threadId: number) => ThreadState | undefined,
  silent: boolean,
): boolean {
  // Asynchronous I/O outlives the thread that began it; what counts then is its process.
  const state = stateOf(wait.waiter.pid) ?? stateOf(wait.processId ?? wait.waiter.pid);
  wait.processId ??= state?.processId;
  if (state?.fate === 'running') return false;
  return state?.fate === 'killed' || silent || wait.interrupted;
}

function letGo(waiter: Waiter, code: 'EINTR' | 'ENOTCONN'): void {
  waiter.refuse(code);
  waiter.onSignal?.();
}
