import { LRUCache } from 'lru-cache';

const THREADS_KEPT = 1024;

/**
 * The threads whose last walk ended in ESTALE. The kernel then walks the path again, but only once:
 * a second ESTALE reaches the program.
 */
export class StaleWalks {
  private readonly threads = new LRUCache<number, true>({ max: THREADS_KEPT });

  note(threadId: number): void {
    this.threads.set(threadId, true);
  }

  /** For an open, which ends a walk. Says whether it is a first try. */
  endsFirstWalk(threadId: number): boolean {
    return !this.threads.delete(threadId);
  }
}
