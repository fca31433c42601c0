import type { Log } from '../../base/log.ts';

/** Work that nobody waits for but the unmount. */
export class BackgroundTasks {
  readonly running = new Set<Promise<void>>();
  private readonly log: Log;

  constructor(log: Log) {
    this.log = log;
  }

  /** Lets `work` run on by itself. The promise that it returns never rejects. */
  run(what: string, work: Promise<unknown>): Promise<void> {
    const task: Promise<void> = work.then(
      () => void this.running.delete(task),
      (error: Error) => {
        this.running.delete(task);
        this.log.warning(`could not ${what}: ${error.message}`);
      },
    );
    this.running.add(task);
    return task;
  }
}
