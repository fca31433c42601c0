// `nfs41ctl stats --watch`: what each interval added.
import { histogramSince, latencyOf } from '../../../client/reports/histogram.ts';
import type { OperationStats } from '../../../client/reports/statistics.ts';
import type { MountStats } from '../../../vfs/control/reports.ts';
import { DaemonLink } from '../daemon-link.ts';
import { mountPointOf } from '../mounts.ts';
import { CLEAR_SCREEN } from '../text.ts';
import { operationsText, totalsText } from '../text-reports.ts';
import { Output } from './following.ts';

const INTERVAL = 1000;

function addedTo(now: OperationStats, before: OperationStats | undefined): OperationStats {
  const added = (key: 'count' | 'bytes' | 'errors' | 'probes'): number => now[key] - (before?.[key] ?? 0);
  const total = now.latency.total - (before?.latency.total ?? 0);
  // A daemon of an earlier release sends no histograms.
  const latency = now.histogram
    ? latencyOf(histogramSince(now.histogram, before?.histogram), now.latency.max, total)
    : now.latency;
  return {
    count: added('count'),
    bytes: added('bytes'),
    errors: added('errors'),
    probes: added('probes'),
    latency,
  };
}

export function intervalText(now: MountStats, before: MountStats, seconds: number): string {
  const added = Object.entries(now.operations).map(([name, each]) => [
    name,
    addedTo(each, before.operations[name]),
  ]);
  const operations = operationsText(Object.fromEntries(added), seconds);
  return `In the last ${seconds.toFixed(1)} s:\n${operations}\nSince the mount began:\n${totalsText(now)}`;
}

export async function watchStats(path: string): Promise<void> {
  const link = new DaemonLink(mountPointOf(path));
  const sample = (): { stats: MountStats; at: number } => ({
    stats: link.ask('stats', 'histograms'),
    at: performance.now(),
  });
  const output = new Output();
  for (let before = sample(), first = true; ; first = false) {
    await output.pause(INTERVAL);
    if (output.stopped) return;
    const now = sample();
    const separator = process.stdout.isTTY ? CLEAR_SCREEN : first ? '' : '\n';
    await output.write(separator + intervalText(now.stats, before.stats, (now.at - before.at) / 1000));
    before = now;
  }
}
