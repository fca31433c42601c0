// `nfs41ctl trace`: a line for each request, as it ends.
import { oneLine } from '../../../base/byte-string.ts';
import type { LostLines, TracedRpc, TraceLine, TraceReport } from '../../../vfs/trace/records.ts';
import { jsonText, wordText } from '../text.ts';
import { Output, parseDuration, Subscription } from './following.ts';

const POLL_INTERVAL = 25;
/** Enough to empty the daemon's queue. */
const LAST_POLLS = 40;
const SLOWEST = 3_600_000;
/** Of the columns before the path. A negative one is set to the left. */
const WIDTHS = [-12, 7, 5, -15, -10, 7, 9, -7];
const HEADING = ['TIME', 'PID', 'UID', 'COMMAND', 'CALL', 'SIZE', 'MS', 'RESULT', 'PATH  [RPCS]'];

function columns(cells: readonly string[]): string {
  const padded = cells.map((cell, index) => {
    const width = WIDTHS[index] ?? 0;
    return width < 0 ? cell.padEnd(-width) : cell.padStart(width);
  });
  return `${padded.join(' ')}\n`;
}

function clockText(at: string): string {
  const date = new Date(at);
  return `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, '0')}`;
}

function rpcText({ operations, ms, status, server }: TracedRpc): string {
  const shown = operations.filter((name) => name !== 'PUTFH');
  const where = server === undefined ? '' : ` at ${wordText(server)}`;
  return `  [${shown.join(',')}${where} ${ms.toFixed(2)} ms${status === 'NFS4_OK' ? '' : ` ${status}`}]`;
}

export function lineText(line: TraceLine | LostLines): string {
  if ('lost' in line)
    return `-- ${line.lost ?? 'an unknown number of'} lines were lost: they were not read in time\n`;
  const { pid, uid, command, call, size, ms, result, path, target, rpcs, moreRpcs, partial } = line;
  const files = wordText(path) + (target === undefined ? '' : ` -> ${wordText(target)}`);
  const calls = rpcs.map(rpcText).join('') + (moreRpcs ? `  [${moreRpcs} more]` : '');
  const time = `${partial ? '>' : ''}${ms.toFixed(2)}`;
  const who = [String(pid), String(uid), wordText(command || '?')];
  return columns([clockText(line.at), ...who, call, String(size ?? '-'), time, result, files + calls]);
}

export async function trace(path: string, options: { slower?: string; json?: true }): Promise<void> {
  const slower = parseDuration('--slower', options.slower ?? '0', 0, SLOWEST);
  const subscription = new Subscription<TraceReport>(path, 'trace', slower.toFixed(3));
  const output = new Output();
  const textOf = options.json ? (line: object): string => jsonText(line, 0) : lineText;
  process.stderr.write(`tracing ${oneLine(subscription.mountPoint)}; Ctrl-C ends it\n`);
  try {
    if (!options.json) await output.write(columns(HEADING));
    // What had happened by the time of the signal is still written, unless a person wants the prompt back.
    for (let left = process.stdout.isTTY ? 1 : LAST_POLLS; left > 0; ) {
      const { lines, more } = subscription.next() ?? { lines: [{ lost: null }], more: false };
      if (output.stopped) left = more ? left - 1 : 0;
      await output.write(lines.map(textOf).join(''));
      // Even when more is ready: a signal is only noticed in a pause.
      await output.pause(more ? 0 : POLL_INTERVAL);
    }
  } finally {
    subscription.end();
  }
}
