// The callers that wait for locks on one file. Each queues at one byte on which it is blocked. What
// blocks the head of a queue there blocks the others too, so only the head is woken, or asks the server.
import type { Clock } from '../../base/clock.ts';
import { type Interval, IntervalTree, intersection, type Span } from '../../base/interval-tree.ts';
import type { FileLock } from '../file-system.ts';
import type { Conflict, LockHolder } from './lock-holders.ts';

/** A server need not say when a lock comes free, so a waiter asks again at growing intervals. */
const FIRST_POLL = 5;
const LONGEST_POLL = 1000;

/** Those who want one type of lock on one byte. The head stays in it while it tries. */
interface Queue extends Interval {
  readonly waiters: Set<Waiter>;
}

export class Waiter {
  readonly owner: bigint;
  readonly lock: FileLock;
  readonly signal: AbortSignal;
  queue: Queue | undefined = undefined;
  pause = FIRST_POLL;
  /** Whether it asks the server by itself. */
  polls = false;
  /** Whether a wake-up has come since its last try began. */
  woken = false;
  resume: (() => void) | undefined = undefined;

  constructor(owner: bigint, lock: FileLock, signal: AbortSignal) {
    this.owner = owner;
    this.lock = lock;
    this.signal = signal;
  }

  wake(): void {
    this.woken = true;
    this.resume?.();
  }
}

/** The offset with the most trailing zero bits. Ranges that share any byte pick at most 64 different ones. */
function roundest(start: bigint, end: bigint): bigint {
  if (start === 0n) return 0n;
  const shift = BigInt(((start - 1n) ^ end).toString(2).length - 1);
  return (end >> shift) << shift;
}

function headOf(queue: Queue | undefined): Waiter | undefined {
  return queue?.waiters.values().next().value;
}

export class LockWaiters {
  private readonly queues = new IntervalTree<Queue>();
  private readonly byOwner = new Map<bigint, Set<Waiter>>();

  /** The caller must `leave` in the end, however that comes. */
  enter(owner: bigint, lock: FileLock, signal: AbortSignal): Waiter {
    const waiter = new Waiter(owner, lock, signal);
    this.byOwner.set(owner, (this.byOwner.get(owner) ?? new Set<Waiter>()).add(waiter));
    return waiter;
  }

  leave(waiter: Waiter): void {
    this.dequeue(waiter);
    const siblings = this.byOwner.get(waiter.owner);
    if (siblings?.delete(waiter) && siblings.size === 0) this.byOwner.delete(waiter.owner);
  }

  /** Resolves when another try is worth while, or on the signal. `own` has the locks of the waiter's owner. */
  async sleep(
    waiter: Waiter,
    conflict: Conflict<unknown>,
    own: LockHolder<unknown> | undefined,
    clock: Clock,
  ): Promise<void> {
    const queue = this.enqueue(waiter, conflict.lock);
    const isHead = headOf(queue) === waiter;
    const { holder } = conflict;
    const { signal } = waiter;
    // An owner is not blocked by its own lock, so the head does not speak for its waiters.
    if (isHead && holder) {
      for (const other of this.byOwner.get(holder.kernelOwner) ?? []) if (other.queue === queue) other.wake();
    }
    waiter.polls = !holder && (isHead || !queue || own?.ranges.overlaps(queue) === true);
    // A local conflict is known to hold now. The server's word may have been overtaken by its callback.
    if (!signal.aborted && (holder || !waiter.woken)) {
      await new Promise<void>((resolve) => {
        const end = (): void => {
          timer?.cancel();
          waiter.resume = undefined;
          signal.removeEventListener('abort', end);
          resolve();
        };
        const timer = waiter.polls ? clock.after(waiter.pause, end) : undefined;
        waiter.resume = end;
        signal.addEventListener('abort', end);
      });
    }
    if (waiter.polls) waiter.pause = Math.min(waiter.pause * 2, LONGEST_POLL);
    waiter.woken = false;
  }

  wakeWithin(span: Span): void {
    for (const queue of this.queues.overlapping(span)) headOf(queue)?.wake();
  }

  wakeOwner(owner: bigint): void {
    for (const waiter of this.byOwner.get(owner) ?? []) waiter.wake();
  }

  /** CB_NOTIFY_LOCK: the server may name any owner that it once refused. */
  notify(owner: bigint): void {
    for (const waiter of this.byOwner.get(owner) ?? []) {
      if (waiter.polls || !waiter.resume) waiter.wake();
      else headOf(waiter.queue)?.wake();
    }
  }

  /** A server may name a conflict that does not overlap the request. Then the waiter is in no queue. */
  private enqueue(waiter: Waiter, blocking: Span): Queue | undefined {
    const { lock } = waiter;
    const { start, end } = intersection(lock, blocking);
    if (waiter.queue && start <= waiter.queue.start && waiter.queue.start <= end) return waiter.queue;
    this.dequeue(waiter);
    if (start > end) return undefined;
    const byte = roundest(start, end);
    const group = lock.type === 'write' ? 1 : 0;
    let queue = this.queues.find({ start: byte, end: byte }, (each) => each.group === group);
    if (!queue) {
      queue = { start: byte, end: byte, group, waiters: new Set() };
      this.queues.add(queue);
    }
    queue.waiters.add(waiter);
    waiter.queue = queue;
    return queue;
  }

  private dequeue(waiter: Waiter): void {
    const { queue } = waiter;
    if (!queue) return;
    const wasHead = headOf(queue) === waiter;
    waiter.queue = undefined;
    queue.waiters.delete(waiter);
    if (queue.waiters.size === 0) this.queues.delete(queue);
    else if (wasHead) headOf(queue)?.wake();
  }
}
