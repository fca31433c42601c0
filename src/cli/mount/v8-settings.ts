// V8's settings. Above all they keep what it and malloc hold beyond the live data within the memory promise.
import { performance } from 'node:perf_hooks';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import type { Clock } from '../../base/clock.ts';
import { heapTrimmer } from '../../sys/process/daemon-calls.ts';

const POLL_INTERVAL = 5000;
/** Milliseconds of work: in one period, to count as idle, and since the last collection, to call for another. */
const IDLE_WORK = 25;
const WORTH_COLLECTING = 50;

/** Call it once the code is loaded: a changed flag voids the compiled form of Node's own modules. */
export function tuneV8(clock: Clock): void {
  // Left alone, V8 lets the heap grow to four times the live data before it collects.
  setFlagsFromString('--heap-growing-percent=25');
  setFlagsFromString('--expose-gc');
  const collect: () => void = runInNewContext('gc');
  const trim = heapTrimmer();
  const work = (): number => performance.eventLoopUtilization().active;

  // An idle process allocates nothing, so nothing else would give back what forgotten inodes held.
  let atLastPoll = work();
  let atLastCollection = atLastPoll;
  let cost = 0;
  const poll = (): void => {
    const before = work();
    // A large heap takes long to collect, and so is collected more rarely.
    if (before - atLastPoll < IDLE_WORK && before - atLastCollection > Math.max(WORTH_COLLECTING, cost / 4)) {
      // The second pass frees the buffers and compacts the pages that the first found dead.
      collect();
      collect();
      trim();
      atLastCollection = work();
      cost = atLastCollection - before;
    }
    atLastPoll = work();
    clock.after(POLL_INTERVAL, poll);
  };
  clock.after(POLL_INTERVAL, poll);
}
