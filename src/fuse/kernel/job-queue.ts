// Notifications that can block in the kernel run on the thread pool, which has only four threads.

/** Runs jobs in order, at most `width` at a time. */
export class JobQueue {
  private readonly waiting: (() => void)[] = [];
  private readonly running = new Set<Promise<void>>();
  private free: number;

  constructor(width: number) {
    this.free = width;
  }

  /** `job` must not reject. */
  async run(job: () => Promise<void>): Promise<void> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    const work = job();
    this.running.add(work);
    await work;
    this.running.delete(work);
    const next = this.waiting.shift();
    if (next) next();
    else this.free++;
  }

  /** Resolves when the jobs that have begun are over. */
  async settled(): Promise<void> {
    await Promise.all(this.running);
  }
}

/** The unanswered requests that hold a file's pages locked, by node. */
export class PageLocks {
  private readonly byNode = new Map<number, Set<Promise<unknown>>>();

  hold(node: number, request: Promise<unknown>): void {
    const requests = this.byNode.get(node) ?? new Set();
    this.byNode.set(node, requests.add(request));
    const release = (): void => {
      requests.delete(request);
      if (requests.size === 0) this.byNode.delete(node);
    };
    request.then(release, release);
  }

  /** Resolves when those that are held now are released. */
  async released(node: number): Promise<void> {
    await Promise.allSettled(this.byNode.get(node) ?? []);
  }
}
