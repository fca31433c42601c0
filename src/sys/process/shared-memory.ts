// A memfd, and mappings of it. It has no name in any directory, so only a process that holds it can reach it.
import { closeSync, fchmodSync, ftruncateSync } from 'node:fs';
import koffi from 'koffi';
import { checked, lastError, libcFunction } from '../libc.ts';

const MFD_CLOEXEC = 1;
const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const MAP_FIXED = 0x10;
const MAP_PLACEHOLDER = 0x4022;
const PUNCH_HOLE_KEEP_SIZE = 3;
const MADV_POPULATE_WRITE = 23;
const MADV_COLLAPSE = 25;
const HUGE_PAGE = 2 ** 21;
const SMALLEST_PAGE = 4096;
/** Only the pages that are written take memory. */
const SIZE = 2 ** 52;

const mmap = libcFunction<(...all: (number | bigint)[]) => number | bigint>(
  'intptr_t mmap(uintptr_t, size_t, int, int, int, int64_t)',
);
const munmap = libcFunction<(address: number, length: number) => number>('int munmap(uintptr_t, size_t)');
const madvise = libcFunction<(address: number, length: number, advice: number) => number>(
  'int madvise(uintptr_t, size_t, int)',
);
const fallocate = checked('int fallocate(int, int, int64_t, int64_t)');

const mappings = new FinalizationRegistry<[number, number]>(([start, length]) => munmap(start, length));

export function createSharedMemory(name: string): number {
  const descriptor = checked('int memfd_create(const char *, unsigned int)')(name, MFD_CLOEXEC);
  try {
    fchmodSync(descriptor, 0o600);
    ftruncateSync(descriptor, SIZE);
    return descriptor;
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}

export class SharedMemory {
  private readonly descriptor: number;
  private collapses = true;

  constructor(descriptor: number) {
    this.descriptor = descriptor;
  }

  /** The mapping lasts as long as the buffer, and is aligned for huge pages. */
  map(offset: number, length: number): Buffer {
    const slack = length > HUGE_PAGE ? HUGE_PAGE : 0;
    const start = Number(mmap(0, length + slack, 0, MAP_PLACEHOLDER, -1, 0));
    if (start === -1) throw lastError();
    const address = slack ? Math.ceil(start / slack) * slack : start;
    if (
      Number(mmap(address, length, PROT_READ_WRITE, MAP_SHARED | MAP_FIXED, this.descriptor, offset)) === -1
    ) {
      const error = lastError();
      munmap(start, length + slack);
      throw error;
    }
    const memory = koffi.view(BigInt(address), length);
    mappings.register(memory, [start, length + slack]);
    return Buffer.from(memory);
  }

  erase(offset: number, length: number): void {
    if (length > 0) fallocate(this.descriptor, PUNCH_HOLE_KEEP_SIZE, offset, length);
  }

  populate(memory: Buffer, huge: boolean): void {
    const address = Number(koffi.address(memory));
    if (huge && this.collapses && memory.length === HUGE_PAGE) {
      // Shared memory gets huge pages in no other way by default (Linux 6.1). The range must not be empty.
      madvise(address, SMALLEST_PAGE, MADV_POPULATE_WRITE);
      if (madvise(address, HUGE_PAGE, MADV_COLLAPSE) === 0) return;
      this.collapses = lastError().code !== 'EINVAL';
    }
    if (madvise(address, memory.length, MADV_POPULATE_WRITE) === 0 || huge) return;
    for (let at = 0; at < memory.length; at += SMALLEST_PAGE) memory[at] = 0;
  }
}
