// What each verb of nfs41ctl does.
import { resolve } from 'node:path';
import { LOG_LEVELS } from '../../base/log.ts';
import { escapePattern, parseBlockPattern, parseTag, parseTuning } from '../../vfs/control/arguments.ts';
import type { JobReport } from '../../vfs/control/jobs.ts';
import type { MountStats, MountStatus } from '../../vfs/control/reports.ts';
import { UsageError } from '../usage-error.ts';
import { parseChoice } from '../values.ts';
import { DaemonLink } from './daemon-link.ts';
import { listMounts, mountsText } from './mounts.ts';
import { prometheusText } from './prometheus.ts';
import { bytesText, jsonText, wordText } from './text.ts';
import { statsText, statusText } from './text-reports.ts';
import { watchStats } from './watch/stats.ts';

type Options = Readonly<Record<string, string | undefined>>;

const CLEAR_LINE = '\r\x1b[K';

const print = (text: string): void => void process.stdout.write(text);

/** Options as the daemon's `key=value` words. */
export function wordsOf(options: Options): string[] {
  return Object.entries(options).map(([name, value = '']) => {
    const key = name.replace(/[A-Z]/g, '-$&').toLowerCase();
    if (key === 'pattern') return `pattern=${escapePattern(Buffer.from(value))}`;
    if (value.includes(','))
      throw new UsageError(`${key} cannot be "${value}"`, 'write the number without commas');
    return `${key}=${value}`;
  });
}

export async function status(
  path: string | undefined,
  { json, verbose }: { json?: true; verbose?: true },
): Promise<void> {
  if (path !== undefined) {
    const reply = new DaemonLink(path).ask<MountStatus>('status');
    return print(json ? jsonText(reply) : statusText(reply, verbose));
  }
  const mounts = await listMounts();
  if (json) return print(jsonText(mounts));
  const answering = verbose ? mounts.filter(({ daemonPid }) => daemonPid !== undefined) : [];
  const details = answering.map(
    (each) => `\n${wordText(each.mountPoint)}:\n${statusText(each as MountStatus, true)}`,
  );
  print(mountsText(mounts) + details.join(''));
}

export async function stats(
  path: string,
  options: { json?: true; prometheus?: true; watch?: true },
): Promise<void> {
  if (options.watch) return watchStats(path);
  const reply = new DaemonLink(path).ask<MountStats>('stats', options.prometheus ? 'histograms' : '');
  if (options.prometheus) print(prometheusText(reply, resolve(path)));
  else print(options.json ? jsonText(reply) : statsText(reply));
}

export function loglevel(path: string, level: string | undefined): void {
  const chosen = level === undefined ? '' : parseChoice(`the level "${level}"`, level, LOG_LEVELS);
  print(`${new DaemonLink(path).ask<{ level: string }>('loglevel', chosen).level}\n`);
}

/** On a terminal one line that changes; elsewhere a line for each tenth. */
function progressShower(): (report: JobReport) => void {
  let shownTenths = 0;
  return ({ done, total, method }) => {
    if (method !== 'WRITE') return;
    const percent = Math.floor((100 * Number(done)) / Number(total));
    const line = `writing: ${percent}% (${bytesText(Number(done))} of ${bytesText(Number(total))})`;
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE + line);
    else if (Math.floor(percent / 10) > shownTenths) process.stderr.write(`${line}\n`);
    shownTenths = Math.floor(percent / 10);
  };
}

export async function initialize(path: string, options: Options): Promise<void> {
  const text = wordsOf(options).join(',');
  parseBlockPattern(text);
  const link = new DaemonLink(path);
  const started = link.ask<JobReport>('initialize', text);
  let interrupted = false;
  for (const signal of ['SIGINT', 'SIGTERM']) {
    // The step in hand is waited for, unless the signal comes again.
    process.once(signal, () => {
      interrupted = true;
    });
  }
  const showProgress = progressShower();
  const following = link.follow(started, (report) => {
    if (interrupted) link.ask('cancel', String(report.id));
    showProgress(report);
  });
  const report = await following.finally(() => process.stderr.isTTY && process.stderr.write(CLEAR_LINE));
  if (report.state === 'cancelled') {
    throw new Error(`${path}: stopped after ${report.done} of ${report.total} bytes; run it again to finish`);
  }
  if (!process.stderr.isTTY) showProgress(report);
  print(`initialized ${report.total} bytes by ${report.method}\n`);
}

export function tag(path: string, text: string): void {
  parseTag(text);
  print(`tag ${new DaemonLink(path).ask<{ tag: string }>('tag', text).tag}\n`);
}

export function tune(path: string, options: Options): void {
  const text = wordsOf(options).join(',');
  parseTuning(text);
  const { slots, maxRequest, maxResponse } = new DaemonLink(path).ask<Record<string, number>>('tune', text);
  print(
    `the server granted ${slots} slots, requests to ${maxRequest} bytes and responses to ${maxResponse}\n`,
  );
}
