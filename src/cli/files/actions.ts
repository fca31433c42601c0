// Runs one subcommand, from its start to its exit status.
import { df, eachRemote, ls, stat } from './listings.ts';
import { type Flags, Run } from './run.ts';
import { cat, cp, mv } from './transfers.ts';
import { removeLocalLeftovers } from './whole-file.ts';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** Milliseconds that a signal leaves for removing unfinished files. */
const CLEAN_UP_TIME = 3000;

function rm(run: Run, operands: readonly string[]): Promise<void> {
  const { recursive, force } = run.flags;
  return eachRemote(run, operands, ({ store, bytes }) =>
    store.rm(bytes, { recursive, force, signal: run.stop.signal }),
  );
}

function mkdir(run: Run, operands: readonly string[]): Promise<void> {
  return eachRemote(run, operands, ({ store, bytes }) =>
    store.mkdir(bytes, { recursive: run.flags.parents }),
  );
}

const VERBS = { ls, stat, cat, cp, mv, rm, mkdir, df };
export type Verb = keyof typeof VERBS;

/** Yields what to call at the end. After a signal that ends the process by that signal, as a shell expects. */
function stopOnSignals(run: Run): () => void {
  let received: NodeJS.Signals | undefined;
  const end = (): void => {
    for (const signal of SIGNALS) process.off(signal, stop);
    if (!received) return;
    removeLocalLeftovers();
    process.kill(process.pid, received);
  };
  const stop = (signal: NodeJS.Signals): void => {
    if (received) end();
    received = signal;
    run.stop.abort();
    setTimeout(end, CLEAN_UP_TIME);
  };
  for (const signal of SIGNALS) process.on(signal, stop);
  return end;
}

export async function act(verb: Verb, operands: readonly string[], flags: Flags): Promise<void> {
  const run = new Run(flags);
  const end = stopOnSignals(run);
  let calls: number;
  try {
    await VERBS[verb](run, operands);
  } finally {
    calls = await run.close();
    end();
  }
  const { errors, progress } = run;
  if (flags.json && (verb === 'cp' || verb === 'mv')) run.printJson({ ...progress.done, calls, errors });
  if (flags.json && (verb === 'rm' || verb === 'mkdir')) run.printJson({ calls, errors });
  if (errors.length > 0) process.exitCode = 1;
}
