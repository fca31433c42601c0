const FIRST_WAIT = 100;
const LONGEST_WAIT = 15_000;

/** Milliseconds to wait after `failures` earlier failures in a row. */
export function backOff(failures: number, longest: number = LONGEST_WAIT): number {
  return Math.min(FIRST_WAIT * 2 ** failures, longest);
}
