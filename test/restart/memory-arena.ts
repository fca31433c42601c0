import type { Arena } from '../../src/restart/journal/arena.ts';
import { CHUNK } from '../../src/restart/journal/heap.ts';

/** An arena in the heap. No mapping may cross a chunk. */
export class MemoryArena implements Arena {
  readonly chunks = new Map<number, Buffer>();

  map(address: number, length: number): Buffer {
    const start = address - (address % CHUNK);
    if (!this.chunks.has(start)) this.chunks.set(start, Buffer.alloc(CHUNK));
    return (this.chunks.get(start) as Buffer).subarray(address - start, address - start + length);
  }

  erase(address: number, length: number): void {
    for (const [start, chunk] of this.chunks) {
      const [from, to] = [Math.max(address - start, 0), Math.min(address + length - start, CHUNK)];
      if (from < to) chunk.fill(0, from, to);
    }
  }

  populate(): void {}
}
