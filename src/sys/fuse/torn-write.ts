// A write whose last byte lies at an address that cannot be read.
import koffi from 'koffi';
import { libcFunction } from '../libc.ts';

const writev = libcFunction<(descriptor: number, vectors: BigUint64Array, count: number) => number>(
  'long writev(int, const void *, int)',
);

/** Writes `head` and one byte from address 0, on the thread pool. The reader of that byte gets EFAULT. */
export function writeTorn(descriptor: number, head: Buffer): Promise<void> {
  const vectors = BigUint64Array.of(koffi.address(head), BigInt(head.length), 0n, 1n);
  // The callback keeps `head` alive.
  return new Promise((resolve) => writev.async(descriptor, vectors, 2, () => resolve(void head)));
}
