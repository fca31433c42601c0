import koffi from 'koffi';
import { libcFunction } from './libc.ts';

export interface Watch {
  /** Call it before closing the descriptor. It may be called again, and from the listener. */
  close(): void;
  /** Stops the watch from keeping the process alive. */
  unref(): void;
}

/** A handle that is collected stops polling, so each is held here until it is closed. */
const openHandles = new Set<unknown>();

/**
 * koffi calls back outside a callback scope, so no promise job runs when the listener returns. Node 20
 * runs them at the end of every turn anyway. Later ones need not: Node 26 leaves them until some other
 * event comes, unless an immediate is due.
 */
const TURN_RUNS_JOBS = process.versions.node.startsWith('20.');

function nothing(): void {}

/**
 * Calls `onReadable` in each turn of the event loop in which `descriptor` has something to read,
 * and makes the descriptor non-blocking. `failed` means POLLERR, after which no more calls come.
 * Promises that the listener settles go on later in the same turn.
 */
export function watchReadable(descriptor: number, onReadable: (failed: boolean) => void): Watch {
  // koffi passes libuv's status first, though its declarations say otherwise.
  const listener = (status: unknown): void => {
    if (!TURN_RUNS_JOBS) setImmediate(nothing);
    try {
      onReadable((status as number) < 0);
    } catch (error) {
      // Thrown into koffi, it would be lost or surface in some unrelated call.
      process.nextTick(() => {
        throw error;
      });
    }
  };
  const handle = koffi.node.poll(descriptor, { readable: true }, listener);
  openHandles.add(handle);
  return {
    close(): void {
      if (openHandles.delete(handle)) handle.close();
    },
    unref(): void {
      if (openHandles.has(handle)) handle.unref();
    },
  };
}

const poll = libcFunction<(descriptors: Int32Array, count: number, timeout: number) => number>(
  'int poll(void *, unsigned long, int)',
);

/** Whether poll(2) reports an error or a hang-up. It changes nothing about the descriptor. */
export function hasFailed(descriptor: number): boolean {
  // One struct pollfd that asks for no event.
  return poll(Int32Array.of(descriptor, 0), 1, 0) > 0;
}

const POLLIN = 1;

/** Whether a read would not wait. */
export function isReadable(descriptor: number): boolean {
  return poll(Int32Array.of(descriptor, POLLIN), 1, 0) > 0;
}
