// No process stays stuck. Once a request has been read, even SIGKILL waits for its reply, so the
// daemon itself must notice that a caller is dying, and answer without the server.
import type { Clock, Timer } from '../../base/clock.ts';
import { FlightMap } from '../../base/flight-map.ts';
import type { ThreadState } from '../../sys/process/proc-status.ts';

export interface WaitingRequest {
  readonly unique: number;
  /** The calling thread; 0 for the kernel's own write-back, and for a thread outside our PID namespace. */
  readonly pid: number;
  readonly uid: number;
  /** Whether it is the FLUSH of a `close` or of an exit. */
  readonly closes: boolean;
  readonly onSignal: (() => void) | undefined;
  refuse(code: 'EINTR' | 'ENOTCONN'): void;
  /** Ends the wait of a caller that may live on. */
  cutShort(): void;
}

export interface WaitEnvironment {
  readonly clock: Clock;
  serverResponding(): boolean;
  /** `undefined` if the thread is gone. */
  threadState(threadId: number): ThreadStatus;
}

type ThreadStatus = ThreadState | 'unknown' | undefined;

interface Wait {
  readonly waiter: WaitingRequest;
  interruptedAt: number | undefined;
  /** Whether it is a close that may be part of the exit of a caller whose wait was just cut short. */
  readonly mayBeExit: boolean;
  /** Whether it was there at the last poll. Most requests end sooner, and cost no read of /proc. */
  seen: boolean;
  processId: number | undefined;
}

const POLL_INTERVAL = 100;
/**
 * How long a caller that /proc does not show goes on waiting after a signal. Nothing else tells a fatal
 * signal from a handled one: INTERRUPT is the same for both, and a killed caller no longer looks whether
 * NOTIFY_RESEND has put its request back. A server that answers gets longer, as the call is likely to end.
 */
const SIGNAL_TIMEOUT = { silent: 3000, answering: 10_000 } as const;
/** A killed process closes its files within this time. */
const EXIT_TIME = 1000;

export class WaitingRequests {
  private readonly waits = new FlightMap<Wait>();
  private readonly environment: WaitEnvironment;
  /** By user, since such callers cannot be told apart. Each timer removes its own entry. */
  private readonly justCutShort = new Map<number, Timer>();
  private timer: Timer | undefined;

  constructor(environment: WaitEnvironment) {
    this.environment = environment;
  }

  add(waiter: WaitingRequest): void {
    const mayBeExit = waiter.closes && this.justCutShort.has(waiter.uid);
    const wait = { waiter, interruptedAt: undefined, mayBeExit, seen: false, processId: undefined };
    this.waits.add(waiter.unique, wait);
    this.pollLater();
  }

  all(): WaitingRequest[] {
    return this.waits.values().map(({ waiter }) => waiter);
  }

  has(unique: number): boolean {
    return this.waits.get(unique) !== undefined;
  }

  isOnly(unique: number): boolean {
    return this.waits.size === 1 && this.waits.get(unique) !== undefined;
  }

  remove(waiter: WaitingRequest): void {
    this.waits.take(waiter.unique);
  }

  /**
   * INTERRUPT comes once, for any signal. EINTR for a mkdir that runs on would make the program's
   * retry fail, so this only starts the watch for a fatal one.
   */
  interrupt(unique: number): void {
    const wait = this.waits.get(unique);
    if (!wait) return;
    wait.interruptedAt ??= this.environment.clock.now();
    wait.waiter.onSignal?.();
  }

  /** The mount is going away. */
  refuseAll(): void {
    this.timer?.cancel();
    this.timer = undefined;
    for (const timer of this.justCutShort.values()) timer.cancel();
    for (const { waiter } of this.waits.values()) abortWait(waiter, 'ENOTCONN');
  }

  private pollLater(): void {
    this.timer ??= this.environment.clock.after(POLL_INTERVAL, () => {
      this.timer = undefined;
      this.poll();
      if (this.waits.size > 0) this.pollLater();
    });
  }

  private poll(): void {
    const silent = !this.environment.serverResponding();
    const states = new Map<number, ThreadStatus>();
    const stateOf = (threadId: number): ThreadStatus => {
      if (!states.has(threadId)) states.set(threadId, this.environment.threadState(threadId));
      return states.get(threadId);
    };
    for (const wait of this.waits.values()) {
      const { pid } = wait.waiter;
      const interrupted = wait.interruptedAt !== undefined;
      const suspect = wait.seen && (interrupted || wait.mayBeExit || (silent && pid !== 0));
      wait.seen = true;
      if (!suspect) continue;
      // Asynchronous I/O outlives the thread that began it; what counts then is its process.
      const state = stateOf(pid) ?? stateOf(wait.processId ?? pid);
      if (state === 'unknown') {
        if (this.mayBeDying(wait, silent)) this.cutShort(wait.waiter);
        continue;
      }
      wait.processId ??= state?.processId;
      if (isDying(state, silent, interrupted)) abortWait(wait.waiter, 'EINTR');
    }
  }

  private mayBeDying({ interruptedAt, mayBeExit }: Wait, silent: boolean): boolean {
    if (mayBeExit && silent) return true;
    if (interruptedAt === undefined) return false;
    return this.environment.clock.now() - interruptedAt >= SIGNAL_TIMEOUT[silent ? 'silent' : 'answering'];
  }

  private cutShort(waiter: WaitingRequest): void {
    const { uid } = waiter;
    this.justCutShort.get(uid)?.cancel();
    this.justCutShort.set(
      uid,
      this.environment.clock.after(EXIT_TIME, () => this.justCutShort.delete(uid)),
    );
    waiter.cutShort();
    waiter.onSignal?.();
  }
}

/**
 * No INTERRUPT comes for the FLUSH of an exiting process, or for asynchronous I/O, which exit waits
 * for. While the server answers, an exit does wait: a script's next step expects the data there.
 */
function isDying(state: ThreadState | undefined, silent: boolean, interrupted: boolean): boolean {
  if (state?.fate === 'running') return false;
  return state?.fate === 'killed' || silent || interrupted;
}

function abortWait(waiter: WaitingRequest, code: 'EINTR' | 'ENOTCONN'): void {
  waiter.refuse(code);
  waiter.onSignal?.();
}
