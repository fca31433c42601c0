// Keeps the threads that optimise and collect out of the way of the calls that programs wait for.
import { readdirSync } from 'node:fs';
import { getPriority } from 'node:os';
import { libcFunction } from '../libc.ts';

const SCHED_SETATTR: Partial<Record<NodeJS.Architecture, number>> = { x64: 314, arm64: 274 };
const SCHED_OTHER = 0;
const SCHED_BATCH = 3;
/** Since Linux 6.12, a thread that wakes may take the processor from one with a longer slice. */
const SLICE_NANOSECONDS = 100_000_000;

/**
 * The process's other threads keep their share of the processor, so waiting for one of them is no
 * worse on a busy machine. They only stop preempting it. It may fail without harm.
 */
export function deferOtherThreads(): void {
  const number = SCHED_SETATTR[process.arch];
  const policyOf = libcFunction<(thread: number) => number>('int sched_getscheduler(int)');
  const setAttributes = libcFunction<(call: number, thread: number, to: Int32Array, flags: number) => number>(
    'long syscall(long, long, void *, long)',
  );
  // A policy that the administrator chose stays.
  if (number === undefined || policyOf(0) !== SCHED_OTHER) return;
  try {
    // struct sched_attr: size, policy, flags, nice, priority, runtime, deadline and period.
    const attributes = new Int32Array(12);
    attributes.set([attributes.byteLength, SCHED_BATCH, 0, 0, getPriority(), 0, SLICE_NANOSECONDS]);
    for (const thread of readdirSync('/proc/self/task').map(Number)) {
      if (thread !== process.pid) setAttributes(number, thread, attributes, 0);
    }
  } catch {
    // There is no /proc.
  }
}
