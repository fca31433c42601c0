// `nfs41ctl top`: who uses the mount, on which files, and who waits.
import { LONGEST_INTERVAL } from '../../../vfs/control/watch-commands.ts';
import { GROUPINGS, ORDERS, type TopReport } from '../../../vfs/trace/records.ts';
import { parseChoice, parseInteger } from '../../values.ts';
import { CLEAR_SCREEN, jsonText } from '../text.ts';
import { Output, parseDuration, Subscription } from './following.ts';
import { topText } from './top-text.ts';

interface TopOptions {
  readonly by?: string;
  readonly sort?: string;
  readonly interval?: string;
  readonly count?: string;
  readonly json?: true;
}

const SHORTEST_INTERVAL = 100;
/** A person is not kept looking at nothing. */
const FIRST_SCREEN_AFTER = 500;
/** Wide characters can make a line longer than we reckon. */
const [NO_WRAPPING, WRAPPING] = ['\x1b[?7l', '\x1b[?7h'];
/** In raw mode Ctrl-C and Ctrl-D are keys like any other. */
const QUIT_KEYS = ['q', 'Q', '\x03', '\x04'];

/** Yields the way to give the keyboard back. */
function quitOnKey(output: Output): () => void {
  const { stdin } = process;
  if (!stdin.isTTY) return () => {};
  stdin.on('error', () => output.stop());
  stdin.setRawMode(true).on('data', (keys) => QUIT_KEYS.some((key) => keys.includes(key)) && output.stop());
  return () => void stdin.setRawMode(false).destroy();
}

export async function top(path: string, options: TopOptions): Promise<void> {
  const groupings = options.by
    ?.split(',')
    .map((word) => parseChoice(`--by ${options.by}`, word.trim(), GROUPINGS));
  const by = [...new Set(groupings ?? GROUPINGS)];
  const order = parseChoice(`--sort ${options.sort}`, options.sort ?? 'wait', ORDERS);
  const interval = parseDuration('--interval', options.interval ?? '1s', SHORTEST_INTERVAL, LONGEST_INTERVAL);
  const count =
    options.count === undefined
      ? Infinity
      : parseInteger(`--count ${options.count}`, options.count, 1, 2 ** 31);
  const subscription = new Subscription<TopReport>(
    path,
    'top',
    [Math.round(interval), order, ...by].join(','),
  );
  const { mountPoint } = subscription;
  const { stdout } = process;
  const output = new Output();
  const live = stdout.isTTY && !options.json && count > 1;
  const textOf = (report: TopReport, first: boolean): string => {
    if (options.json) return jsonText(report, 0);
    if (!live) return (first ? '' : '\n') + topText(mountPoint, report, by);
    const screen = { columns: stdout.columns || 80, rows: stdout.rows || 24 };
    return CLEAR_SCREEN + NO_WRAPPING + topText(mountPoint, report, by, screen) + WRAPPING;
  };
  const releaseKeyboard = live ? quitOnKey(output) : undefined;
  try {
    for (let shown = 0; shown < count; ) {
      await output.pause(live && shown === 0 ? Math.min(FIRST_SCREEN_AFTER, interval) : interval);
      if (output.stopped) break;
      const report = subscription.next();
      if (report) await output.write(textOf(report, shown++ === 0));
    }
  } finally {
    releaseKeyboard?.();
    subscription.end();
  }
}
