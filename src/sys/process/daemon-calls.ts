// The calls by which a process becomes a daemon. Each may fail without harm.
import { attempt } from '../../base/attempt.ts';
import { libcFunction } from '../libc.ts';

const LOCK_EX = 2;
const LOCK_NB = 4;

export function leaveTerminal(): void {
  libcFunction<() => number>('int setsid()')();
}

/** An exclusive flock(2), held until the descriptor is closed. */
export function tryLock(descriptor: number): boolean {
  const flock = libcFunction<(descriptor: number, how: number) => number>('int flock(int, int)');
  return flock(descriptor, LOCK_EX | LOCK_NB) === 0;
}

/** Gives the C heap's free pages back to the system. Only glibc keeps them, and only it has the call. */
export function heapTrimmer(): () => void {
  const trim = attempt(() => libcFunction<(keep: number) => number>('int malloc_trim(size_t)'));
  return () => void trim?.(0);
}
