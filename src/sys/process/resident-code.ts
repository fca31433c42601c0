// Lets a process that mostly sleeps give up the pages of Node's code that its start has touched.
import { readFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { libcFunction } from '../libc.ts';

const MADV_DONTNEED = 4;
/** A mapping of a file that cannot be written, and has no page of its own. */
const CLEAN_FILE = /^([0-9a-f]+)-([0-9a-f]+) r-.p \S+ \S+ [1-9]\d* .*\n(?:[A-Z].*\n)*?Anonymous: +(\d+)/gm;

/** They come back from the page cache as they are needed. */
export function shedCode(): void {
  const madvise = libcFunction<(address: bigint, length: bigint, advice: number) => number>(
    'int madvise(uintptr_t, size_t, int)',
  );
  const mappings = attempt(() => readFileSync('/proc/self/smaps', 'latin1')) ?? '';
  const clean = [...mappings.matchAll(CLEAN_FILE)].filter((match) => match[3] === '0');
  for (const [start = 0n, end = 0n] of clean.map(([, ...hex]) => hex.map((each) => BigInt(`0x${each}`))))
    madvise(start, end - start, MADV_DONTNEED);
}
