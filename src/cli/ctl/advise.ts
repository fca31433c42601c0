// nfs41ctl advise: gives advice, lists it, or has the rules read again.
import { statSync } from 'node:fs';
import { hintsOf } from '../../base/advice.ts';
import type { AdviceEntry, AdvicePage } from '../../vfs/control/advice-commands.ts';
import { parseRangeAdvice } from '../../vfs/control/arguments.ts';
import { UsageError } from '../usage-error.ts';
import { wordsOf } from './actions.ts';
import { DaemonLink } from './daemon-link.ts';
import { hintsText } from './text-reports.ts';

type Range = Readonly<Record<string, string | undefined>>;
interface Modes {
  readonly list?: true;
  readonly reload?: true;
  readonly json?: true;
}

export async function advise(path: string, hints: string | undefined, options: Modes): Promise<void> {
  const { list, reload, json, ...range } = options;
  if (json && !list) throw new UsageError('--json goes only with --list', 'add that, or leave it out');
  if (hints !== undefined && (list || reload))
    throw new UsageError(`--${list ? 'list' : 'reload'} takes no hints`, 'give only a path');
  if (list) process.stdout.write(listText(entriesOf(path), json));
  else if (reload) process.stdout.write(reloadRules(path));
  else if (hints !== undefined) process.stdout.write(await give(path, hints, range));
  else throw new UsageError('the hints are missing', 'give some after the path, or use --list or --reload');
}

async function give(path: string, hintWords: string, range: Range): Promise<string> {
  const text = [hintWords, ...wordsOf(range)].join(',');
  const hints = hintsOf(parseRangeAdvice(text).advice);
  const link = new DaemonLink(path);
  // An opportunistic prefetch may wait for as long as the mount is busy.
  const waits = !hints.includes('prefetch_opportunistic');
  const { state, taken } = await link.follow(link.ask('advice', text), () => (waits ? undefined : 'enough'));
  if (statSync(path, { throwIfNoEntry: false })?.isDirectory()) {
    if (hints.length === 0) return "the directory's advice is taken back\n";
    return `the files below it follow ${hintsText(hints)}, and so will new ones\n`;
  }
  const server = taken ? `the server follows ${hintsText(taken)}` : 'the server takes no advice';
  return `the local cache follows ${hintsText(hints)}${state === 'running' ? '' : `, and ${server}`}\n`;
}

function reloadRules(path: string): string {
  const { file, rules } = new DaemonLink(path).ask<{ file: string; rules: number }>('advice-reload');
  return `${rules} ${rules === 1 ? 'rule' : 'rules'} from ${file} in force\n`;
}

function entriesOf(path: string): AdviceEntry[] {
  const link = new DaemonLink(path);
  const entries: AdviceEntry[] = [];
  for (let from: number | undefined = 0; from !== undefined; ) {
    const page: AdvicePage = link.ask('advice-list', String(from));
    entries.push(...page.entries);
    from = page.next;
  }
  return entries;
}

function listText(entries: readonly AdviceEntry[], json: true | undefined): string {
  if (json) return `${JSON.stringify(entries, undefined, 2)}\n`;
  if (entries.length === 0) return 'no advice is in force\n';
  const rows = entries.map(({ source, line, hints, path = '', offset = '0', length }) => {
    const range = length ? ` (${length} bytes from ${offset})` : offset === '0' ? '' : ` (from ${offset})`;
    return [line ? `line ${line}` : source, hints.join(',') || 'none', path + range] as const;
  });
  const width = rows.reduce((widest, [, hints]) => Math.max(widest, hints.length), 0);
  return rows
    .map(([from, hints, what]) => `${`${from.padEnd(9)}  ${hints.padEnd(width)}  ${what}`.trimEnd()}\n`)
    .join('');
}
