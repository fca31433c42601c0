// Work per workflow tag (draft-eisler-nfsv4-enterprise-apps-01 section 6).
import type { Timer } from '../base/clock.ts';
import type { ServerSettings } from './settings.ts';

export interface WorkCounts {
  operations: number;
  bytesRead: number;
  bytesWritten: number;
}

export function addWork(total: WorkCounts, work: WorkCounts): void {
  total.operations += work.operations;
  total.bytesRead += work.bytesRead;
  total.bytesWritten += work.bytesWritten;
}

const REPORT_DELAY = 10_000;

export class TagCounts {
  /** Since the server started, by the tag in decimal. Tags past the limit share the key `other`. */
  readonly totals = new Map<string, WorkCounts>();
  private readonly unreported = new Set<string>();
  private readonly settings: ServerSettings;
  private timer: Timer | undefined;

  constructor(settings: ServerSettings) {
    this.settings = settings;
  }

  add(tag: bigint, work: WorkCounts): void {
    const fits = this.totals.has(String(tag)) || this.totals.size < this.settings.limits.tags;
    const key = fits ? String(tag) : 'other';
    const total = this.totals.get(key) ?? { operations: 0, bytesRead: 0, bytesWritten: 0 };
    addWork(total, work);
    this.totals.set(key, total);
    this.unreported.add(key);
    this.timer ??= this.settings.clock.after(REPORT_DELAY, () => this.report());
  }

  /** Logs the totals that have moved. */
  report(): void {
    this.timer?.cancel();
    this.timer = undefined;
    for (const key of this.unreported) {
      const { operations, bytesRead, bytesWritten } = this.totals.get(key) as WorkCounts;
      this.settings.log.info(
        `tag ${key}: ${operations} operations, ${bytesRead} bytes read, ${bytesWritten} bytes written`,
      );
    }
    this.unreported.clear();
  }
}
