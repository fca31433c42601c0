// Long work returns at once and is polled.

import { LRUCache } from 'lru-cache';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';

export interface JobReport {
  readonly id: number;
  state: 'running' | 'done' | 'failed' | 'cancelled';
  /** Of initialize: bytes that are stable and bytes in all, in decimal, and the operation in use. */
  done?: string;
  total?: string;
  method?: string;
  /** Of advice: the hints that the server will follow. Absent if it takes no advice. */
  taken?: readonly string[];
  /** Of a failure. */
  errno?: string;
  message?: string;
}

export interface Job {
  readonly report: JobReport;
  cancelled: boolean;
}

interface OwnedJob extends Job {
  readonly uid: number;
  readonly node: number;
  readonly command: string;
}

const MOST_RUNNING_PER_USER = 256;
const FINISHED_KEPT = 1024;

export class Jobs {
  private readonly running = new Map<number, OwnedJob>();
  private readonly finished = new LRUCache<number, OwnedJob>({ max: FINISHED_KEPT });
  private readonly endings = new Map<Job, Promise<void>>();
  private lastId = 0;

  /** Many tools call getxattr twice, first for the size, so the same command joins its running job. */
  start(uid: number, node: number, command: string, work: (job: Job) => Promise<void>): JobReport {
    const own = [...this.running.values()].filter((job) => job.uid === uid);
    const latest = own.findLast((job) => job.node === node);
    if (latest?.command === command && !latest.cancelled) return latest.report;
    if (own.length >= MOST_RUNNING_PER_USER) {
      throw new RemedyError(
        'EAGAIN',
        `${MOST_RUNNING_PER_USER} jobs of this user are running`,
        'wait for some to end',
      );
    }
    const report: JobReport = { id: ++this.lastId, state: 'running' };
    const job = { report, cancelled: false, uid, node, command };
    this.running.set(report.id, job);
    this.endings.set(
      job,
      this.run(job, work).finally(() => this.endings.delete(job)),
    );
    return report;
  }

  /** One of the user's own jobs; without an ID, their latest on that node. */
  find(uid: number, node: number, id: string): Job {
    const job =
      id === ''
        ? [...this.finished.values(), ...this.running.values()]
            .filter((each) => each.uid === uid && each.node === node)
            .sort((a, b) => b.report.id - a.report.id)[0]
        : (this.running.get(Number(id)) ?? this.finished.get(Number(id)));
    if (job?.uid !== uid)
      throw new RemedyError('ENODATA', 'there is no such job', 'give the id of a recent one of your own');
    return job;
  }

  /** Waits for the step in hand of those that change a file. A prefetch ends with the session. */
  async cancelAll(): Promise<void> {
    for (const job of this.running.values()) job.cancelled = true;
    for (const [job, ending] of this.endings) if (job.report.total !== undefined) await ending;
  }

  private async run(job: OwnedJob, work: (job: Job) => Promise<void>): Promise<void> {
    const { report } = job;
    try {
      await work(job);
      report.state = job.cancelled && report.done !== report.total ? 'cancelled' : 'done';
    } catch (error) {
      report.state = 'failed';
      report.errno = error instanceof ErrnoError ? error.code : 'EIO';
      report.message = messageOf(error);
    }
    this.running.delete(report.id);
    this.finished.set(report.id, job);
  }
}
