// What the commands that run until they are interrupted have in common.
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt } from '../../../base/attempt.ts';
import { UsageError } from '../../usage-error.ts';
import { DaemonLink } from '../daemon-link.ts';
import { mountPointOf } from '../mounts.ts';

const MILLISECONDS: Readonly<Record<string, number>> = { us: 0.001, µs: 0.001, ms: 1, s: 1000, min: 60_000 };
/** How long the last output may wait for its reader. */
const LAST_OUTPUT_PATIENCE = 2000;

/** In milliseconds. A bare number could mean either unit, so only 0 may go without one. */
export function parseDuration(flag: string, text: string, least: number, most: number): number {
  const [, number, unit = ''] =
    /^(\d+\.?\d*|\.\d+) ?(us|µs|ms|s|min)?$/.exec(text.trim().toLowerCase()) ?? [];
  const value = Number(number) === 0 ? 0 : Number(number) * (MILLISECONDS[unit] ?? Number.NaN);
  if (value >= least && value <= most) return value;
  throw new UsageError(
    `${flag} cannot be "${text}"`,
    `give a time with its unit, such as 250ms or 2s, from ${least}ms to ${most / 1000}s`,
  );
}

/** Output that ends with a signal or with its reader. */
export class Output {
  private readonly stopper = new AbortController();

  constructor() {
    // The same signal a second time ends the process at once.
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => this.stop());
    process.stdout.on('error', () => this.stop());
  }

  get stopped(): boolean {
    return this.stopper.signal.aborted;
  }

  stop(): void {
    if (this.stopped) return;
    this.stopper.abort();
    setTimeout(() => process.exit(), LAST_OUTPUT_PATIENCE).unref();
  }

  /** Waits for the reader, so that nothing piles up here. */
  write(text: string): Promise<void> {
    return new Promise((resolve) => (text === '' ? resolve() : process.stdout.write(text, () => resolve())));
  }

  pause(milliseconds: number): Promise<void> {
    return sleep(milliseconds, undefined, { signal: this.stopper.signal }).catch(() => {});
  }
}

/** A watcher in the daemon, which lasts for as long as it is asked for reports. */
export class Subscription<Report> {
  readonly mountPoint: string;
  private readonly link: DaemonLink;
  private readonly start: () => string;
  private id: string;

  constructor(path: string, command: 'trace' | 'top', text: string) {
    // Any other path could be removed, or need the server to be looked up.
    this.mountPoint = mountPointOf(path);
    this.link = new DaemonLink(this.mountPoint);
    this.start = (): string => String(this.link.ask<{ id: number }>(command, text).id);
    this.id = this.start();
  }

  /** `undefined` if we were away for so long that the daemon forgot us. Watching then starts again. */
  next(): Report | undefined {
    const report = this.link.ask<Report & { expired?: true }>('report', this.id);
    if (!report.expired) return report;
    this.id = this.start();
    return undefined;
  }

  end(): void {
    attempt(() => this.link.ask('unwatch', this.id));
  }
}
