// Advice to the kernel about large buffers. It changes nothing where the kernel does not take it.
import koffi from 'koffi';
import { libcFunction } from './libc.ts';

const madvise = libcFunction<(address: bigint, length: number, advice: number) => number>(
  'int madvise(uintptr_t, size_t, int)',
);
export const PAGE = BigInt(libcFunction<() => number>('int getpagesize()')());
const MADV_DONTNEED = 4;
const MADV_HUGEPAGE = 14;

/** Only the pages that lie wholly inside the buffer, since the others hold its neighbours too. */
function advise(buffer: Buffer, advice: number): void {
  const address = koffi.address(buffer);
  const start = (address + PAGE - 1n) / PAGE;
  const end = (address + BigInt(buffer.length)) / PAGE;
  if (end > start) madvise(start * PAGE, Number((end - start) * PAGE), advice);
}

/** The first touch of each small page is a fault, which in a virtual machine costs more than filling it. */
export function preferHugePages(buffer: Buffer): void {
  advise(buffer, MADV_HUGEPAGE);
}

/** Frees the memory now, not at some later garbage collection. The buffer must never be used again. */
export function abandon(buffer: Buffer): void {
  advise(buffer, MADV_DONTNEED);
}
