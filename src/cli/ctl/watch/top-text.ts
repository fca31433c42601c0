// One screen of `nfs41ctl top`.
import type { Grouping, TopReport, TopRow } from '../../../vfs/trace/records.ts';
import { bytesText, wordText } from '../text.ts';

export interface Screen {
  readonly columns: number;
  readonly rows: number;
}

interface Column {
  readonly heading: string;
  readonly left?: true;
  /** It is there only if the rows are grouped by this. */
  readonly of?: Grouping;
  cell(row: TopRow, seconds: number): string;
}

const timeText = (ms: number): string => ms.toFixed(ms < 10 ? 2 : ms < 100 ? 1 : 0);
const rateText = (rate: number): string => rate.toFixed(rate > 0 && rate < 1 ? 1 : 0);
const percentText = (share: number): string => `${(100 * share).toFixed(0)}%`;

const COLUMNS: readonly Column[] = [
  { heading: 'PID', of: 'process', cell: ({ pid }) => String(pid ?? '-') },
  { heading: 'UID', of: 'process', cell: ({ uid }) => String(uid ?? '-') },
  { heading: 'COMMAND', of: 'process', left: true, cell: ({ command }) => wordText(command || '?') },
  { heading: 'CALL', of: 'call', left: true, cell: ({ call }) => call ?? '(other)' },
  { heading: 'CALLS/s', cell: ({ calls }, seconds) => rateText(calls / seconds) },
  { heading: 'BYTES/s', cell: ({ bytes }, seconds) => (bytes > 0 ? bytesText(bytes / seconds) : '-') },
  { heading: 'WAIT', cell: ({ waitMs }, seconds) => percentText(waitMs / 1000 / seconds) },
  { heading: 'AVG ms', cell: ({ calls, totalMs }) => (calls > 0 ? timeText(totalMs / calls) : '-') },
  { heading: 'MAX ms', cell: ({ maxMs }) => (maxMs > 0 ? timeText(maxMs) : '-') },
  { heading: 'HITS', cell: ({ calls, hits }) => (calls > 0 ? percentText(hits / calls) : '-') },
  { heading: 'NOW', cell: ({ waiting }) => String(waiting) },
];

/** On a narrow screen these go, in this order, until the paths have their room. */
const EXPENDABLE = ['UID', 'MAX ms', 'AVG ms', 'NOW', 'BYTES/s', 'HITS'];
const PATH_ROOM = 24;
/** Above the table, its heading, the line below it, and the cursor's. */
const OTHER_LINES = 6;

/** The end of a path says the most. */
function endOf(text: string, room: number): string {
  const characters = [...text];
  return characters.length <= room ? text : `...${characters.slice(3 - Math.max(room, 8)).join('')}`;
}

function summaryOf({ seconds, calls, rpcs, responding, ownOnly }: TopReport): string {
  const rates = `${rateText(calls / seconds)} calls/s, ${rateText(rpcs / seconds)} RPCs/s`;
  return `${rates}${ownOnly ? ' (yours only)' : ''}${responding ? '' : '; the server is not responding'}`;
}

/** Without a `screen`, nothing is left out. */
export function topText(
  mountPoint: string,
  report: TopReport,
  by: readonly Grouping[],
  screen?: Screen,
): string {
  const rows = report.rows.slice(0, screen && Math.max(screen.rows - OTHER_LINES, 1));
  const paths = by.includes('file') ? ['FILE', ...rows.map(({ path }) => wordText(path ?? '?'))] : [];
  let columns = COLUMNS.filter(({ of }) => !of || by.includes(of)).map(({ heading, left, cell }) => {
    const cells = [heading, ...rows.map((row) => cell(row, report.seconds))];
    const width = Math.max(...cells.map(({ length }) => length)) + 1;
    return {
      heading,
      width: width + 1,
      cells: cells.map((each) => (left ? ` ${each}`.padEnd(width) : each.padStart(width))),
    };
  });
  const room = (): number =>
    columns.reduce((left, { width }) => left - width, (screen?.columns ?? Infinity) - 1);
  const needed = Math.min(PATH_ROOM, Math.max(0, ...paths.map(({ length }) => length)));
  for (const name of EXPENDABLE)
    if (room() < needed) columns = columns.filter(({ heading }) => heading !== name);
  const table = Array.from({ length: rows.length + 1 }, (_, index) =>
    `${columns.map(({ cells }) => cells[index]).join(' ')}  ${endOf(paths[index] ?? '', room())}`.trimEnd(),
  );
  const hidden = report.moreRows + report.rows.length - rows.length;
  const title = `${wordText(mountPoint)} at ${new Date().toTimeString().slice(0, 8)}`;
  return `${[title, summaryOf(report), '', ...table, ...(hidden > 0 ? [` and ${hidden} more rows`] : [])].join('\n')}\n`;
}
