// Asks the kernel whether memory could be had, without V8's collections and without taking it.
import { libcFunction } from '../libc.ts';

const mmap = libcFunction<(...all: number[]) => number | bigint>(
  'intptr_t mmap64(uintptr_t, size_t, int, int, int, int64_t)',
);
const munmap = libcFunction<(address: number | bigint, length: number) => number>(
  'int munmap(intptr_t, size_t)',
);
const PROT_READ_WRITE = 3;
const MAP_PRIVATE_ANONYMOUS = 0x22;

/** Under RLIMIT_AS, RLIMIT_DATA and the kernel's rules for overcommit. */
export function couldAllocate(bytes: number): boolean {
  const address = mmap(0, bytes, PROT_READ_WRITE, MAP_PRIVATE_ANONYMOUS, -1, 0);
  if (Number(address) === -1) return false;
  munmap(address, bytes);
  return true;
}
