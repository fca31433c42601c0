// Asks the kernel whether memory could be had, without V8's collections and without taking it.
import { libcFunction } from '../libc.ts';

const mmap = libcFunction<(...all: number[]) => number | bigint>(
  'intptr_t mmap64(uintptr_t, size_t, int, int, int, int64_t)',
);
const munmap = libcFunction<(address: number | bigint, length: number) => number>(
  'int munmap(intptr_t, size_t)',
);
const getrlimit = libcFunction<(resource: number, limits: BigInt64Array) => number>(
  'int getrlimit(int, void *)',
);
const RLIMIT_DATA = 2;
const RLIM_INFINITY = -1n;
const PROT_READ_WRITE = 3;
const MAP_PRIVATE_ANONYMOUS = 0x22;

function dataIsLimited(): boolean {
  const limits = new BigInt64Array(2);
  return getrlimit(RLIMIT_DATA, limits) === 0 && limits[0] !== RLIM_INFINITY;
}

/**
 * Under RLIMIT_AS, RLIMIT_DATA and the kernel's rules for overcommit. The kernel leaves shared memory out of the
 * second, so the `shared` bytes that we hold are counted here.
 */
export function couldAllocate(wanted: number, shared = 0): boolean {
  const bytes = wanted + (shared > 0 && dataIsLimited() ? shared : 0);
  const address = mmap(0, bytes, PROT_READ_WRITE, MAP_PRIVATE_ANONYMOUS, -1, 0);
  if (Number(address) === -1) return false;
  munmap(address, bytes);
  return true;
}
