// Runs the calls of one connection, and ends it.
import type { Clock } from '../base/clock.ts';
import { ErrnoError, hasErrno } from '../base/errors.ts';
import type { Caller, FileSystem } from '../vfs/file-system.ts';
import type { CallOptions, ConnectionStats } from './api.ts';
import { type Subject, systemError } from './errors.ts';
import { Nodes, References } from './nodes.ts';
import { Waiting, type WriteMeter } from './waiting.ts';

/** How long `close` waits for a server that has all our data. The lease ends what is left there. */
const RELEASE_PATIENCE = 5000;

/** What the library needs of the layers below it. */
export interface Backing {
  readonly fileSystem: FileSystem;
  readonly clock: Clock;
  readonly timeout: number;
  /** False under `nosymfollow`. */
  readonly followsLinks: boolean;
  readonly meter: WriteMeter;
  stats(): ConnectionStats;
  /** Ends the session, failing what still runs. It never rejects, and leaves no socket or timer. */
  disconnect(): Promise<void>;
}

export interface User {
  readonly caller: Caller;
  readonly umask: number;
}

/** All that one call works with. */
export interface Task extends User {
  readonly fileSystem: FileSystem;
  readonly nodes: Nodes;
  readonly references: References;
  readonly waiting: Waiting;
  readonly followsLinks: boolean;
  readonly clock: Clock;
  /** Names the system call that a failure from now on is put down to. */
  doing(syscall: string): void;
}

export interface Job<T> extends Subject {
  readonly options: CallOptions | null | undefined;
  /** Whether it changes anything on the server. */
  readonly changes?: boolean;
  /** Whether it may wait for written data to reach the server. */
  readonly stores?: boolean;
  /** Whether it may wait for another client, so that `close` calls it off. */
  readonly blocks?: boolean;
  /** Whether it runs even while the connection is being closed. */
  readonly closing?: boolean;
  /** Gives back what came too late for the program. */
  readonly undo?: (result: T) => Promise<unknown> | undefined;
}

export const STORING = { changes: true, stores: true } as const;

/** Runs a part of a call, and releases the nodes of that part as soon as it ends. */
export async function nested<T>(
  task: Omit<Task, 'references'>,
  work: (task: Task) => Promise<T>,
): Promise<T> {
  const references = new References(task.nodes);
  try {
    return await work({ ...task, references });
  } finally {
    references.release();
  }
}

export function closedError(): ErrnoError {
  return new ErrnoError('ENOTCONN', 'the connection was closed');
}

export class Connection {
  readonly backing: Backing;
  private readonly nodes: Nodes;
  private readonly running = new Map<Waiting, { job: Job<never>; outcome: Promise<unknown> }>();
  /** Changes that the program gave up on, and that may still reach the server. */
  private readonly abandoned = new Set<Promise<unknown>>();
  private phase: 'open' | 'closing' | 'closed' = 'open';

  constructor(backing: Backing) {
    const nothing = async (): Promise<void> => {};
    this.backing = backing;
    this.nodes = new Nodes(backing.fileSystem, backing.clock);
    backing.fileSystem.attach({
      keepsNoNames: true,
      invalidateAttributes: nothing,
      invalidateData: nothing,
      invalidateName: nothing,
    });
  }

  async run<T>(user: User, job: Job<T>, work: (task: Task) => Promise<T>): Promise<T> {
    const { fileSystem, clock, timeout, followsLinks } = this.backing;
    if (this.phase === 'closed' || (this.phase === 'closing' && !job.closing))
      throw systemError(closedError(), job);
    const waiting = new Waiting(
      clock,
      job.options ?? {},
      timeout,
      job.stores ? this.backing.meter : undefined,
    );
    let { syscall } = job;
    const doing = (step: string): void => {
      syscall = step;
    };
    const working = nested(
      { ...user, fileSystem, clock, nodes: this.nodes, waiting, followsLinks, doing },
      async (task) => {
        // A change that was given up on must not land on top of a later one.
        if (job.changes && this.abandoned.size > 0) await Promise.all(this.abandoned);
        if (!job.closing) waiting.check();
        return work(task);
      },
    );
    const outcome = waiting.for(working);
    this.running.set(waiting, { job, outcome });
    try {
      return await outcome;
    } catch (error) {
      if (waiting.stopped) this.abandon(job, working);
      throw systemError(error, { ...job, syscall });
    } finally {
      this.running.delete(waiting);
    }
  }

  /** `closeFiles` runs once no other call does. */
  async close(options: CallOptions, closeFiles: () => Promise<void>): Promise<void> {
    const { fileSystem, clock, timeout } = this.backing;
    this.phase = 'closing';
    for (const [waiting, { job }] of this.running) if (job.blocks) waiting.stop(closedError());
    let failure: unknown;
    try {
      const calls = Promise.allSettled([...this.running.values()].map(({ outcome }) => outcome));
      await new Waiting(clock, { signal: options.signal }, Infinity).for(calls);
      await closeFiles().catch((error: unknown) => {
        failure = error;
      });
      const patience = Math.min(options.timeout ?? timeout, RELEASE_PATIENCE);
      await new Waiting(clock, { signal: options.signal }, patience).for(fileSystem.shutDown());
    } catch (error) {
      // What is unflushed by now belongs to a call that has already failed.
      if (!hasErrno(error, 'ETIMEDOUT')) failure ??= error;
    }
    this.phase = 'closed';
    for (const waiting of this.running.keys()) waiting.stop(closedError());
    await this.backing.disconnect();
    if (failure) throw systemError(failure, { syscall: 'close' });
  }

  private abandon<T>({ changes, undo }: Job<T>, working: Promise<T>): void {
    const ended: Promise<unknown> = working
      .then(undo)
      .catch(() => {})
      .then(() => this.abandoned.delete(ended));
    if (changes) this.abandoned.add(ended);
  }
}
