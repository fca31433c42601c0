// The commands behind `nfs41ctl trace` and `top`: start a watcher, ask it for reports, and end it.
import { RemedyError } from '../../base/errors.ts';
import type { Mount } from '../calls/mount.ts';
import type { Caller } from '../file-system.ts';
import { Viewer } from '../trace/paths.ts';
import { GROUPINGS, ORDERS } from '../trace/records.ts';
import { TopTable } from '../trace/top-table.ts';
import { TraceLines } from '../trace/trace-lines.ts';
import type { Tracer } from '../trace/tracer.ts';

export const LONGEST_INTERVAL = 60_000;

function millisecondsOf(text: string, most: number): number {
  if (/^\d+(\.\d+)?$/.test(text) && Number(text) <= most) return Number(text);
  throw new RemedyError('EINVAL', `the time cannot be "${text}"`, `give from 0 to ${most} milliseconds`);
}

export function oneOf<const T extends string>(text: string, choices: readonly T[]): T {
  const choice = choices.find((each) => each === text.toLowerCase());
  if (choice !== undefined) return choice;
  throw new RemedyError('EINVAL', `"${text}" is not a choice here`, `use one of ${choices.join(', ')}`);
}

export function watchCommands(
  mount: Mount,
  tracer: Tracer,
): Record<string, (caller: Caller, inode: unknown, text: string) => unknown> {
  const viewerOf = (caller: Caller): Viewer => new Viewer(mount, caller.credential());
  return {
    trace(caller, _inode, slowerThan): unknown {
      const least = millisecondsOf(slowerThan || '0', Number.MAX_SAFE_INTEGER);
      return { id: tracer.watch(new TraceLines(viewerOf(caller), least)) };
    },
    top(caller, _inode, text): unknown {
      const [interval = '', order = '', ...by] = text.split(',');
      const settings = { order: oneOf(order, ORDERS), by: by.map((each) => oneOf(each, GROUPINGS)) };
      const table = new TopTable(viewerOf(caller), settings, mount, tracer.processes);
      return { id: tracer.watch(table, millisecondsOf(interval, LONGEST_INTERVAL)) };
    },
    report: ({ uid }, _inode, id) => tracer.report(uid, Number(id)) ?? { expired: true },
    unwatch({ uid }, _inode, id): unknown {
      tracer.unwatch(uid, Number(id));
      return {};
    },
  };
}
