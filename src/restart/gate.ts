// Makes calls wait while a successor catches up with the server. The driver serves meanwhile, so that a caller
// can be killed and `nfs41ctl status` answers.
import type { Clock } from '../base/clock.ts';
import { ErrnoError, type ErrnoName } from '../base/errors.ts';
import type { FileSystem } from '../vfs/file-system.ts';

/** These neither need the server nor may yield a promise. */
const NEVER_HELD: readonly string[] = [
  ...[
    'attach',
    'remembers',
    'forget',
    'unheard',
    'checkedMode',
    'outdatedPages',
    'releasedir',
    'unflushedPaths',
  ],
];
/** Nobody would call these again. */
const NEVER_FAILED: readonly string[] = ['release', 'shutDown'];

/** For a soft mount: how long a call waits, and how it then fails. */
export interface Patience {
  readonly milliseconds: number;
  readonly code: ErrnoName;
}

type Method = (...all: unknown[]) => unknown;

/**
 * `waitOf` yields what a call must wait for, if anything, and that never rejects. Once `over` has resolved, the
 * methods are what they were.
 */
export function holdCalls(
  fileSystem: FileSystem,
  waitOf: (name: string, all: unknown[]) => Promise<unknown> | undefined,
  over: Promise<unknown>,
  clock: Clock,
  patience?: Patience,
): void {
  const methods = fileSystem as unknown as Record<string, Method>;
  const inTime = (wait: Promise<unknown>, { milliseconds, code }: Patience): Promise<unknown> =>
    new Promise((resolve, reject) => {
      const timer = clock.after(milliseconds, () =>
        reject(new ErrnoError(code, 'the server did not answer')),
      );
      void wait.then(resolve).then(() => timer.cancel());
    });
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(fileSystem))) {
    if (typeof value !== 'function' || NEVER_HELD.includes(name)) continue;
    const method = value as Method;
    const held: Method = (...all) => {
      const wait = waitOf(name, all);
      if (!wait) return method(...all);
      return (patience && !NEVER_FAILED.includes(name) ? inTime(wait, patience) : wait).then(() =>
        method(...all),
      );
    };
    methods[name] = held;
    void over.then(() => {
      if (methods[name] === held) methods[name] = method;
    });
  }
}
