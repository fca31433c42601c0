// A quirk is one way in which another server differs from this one. It wraps the handlers, which know
// nothing of it.
import type { Attributes } from '../../protocol/attributes.ts';
import type { Description } from '../../protocol/operation.ts';
import type { Context } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import type { ServerLimits } from '../limits.ts';
import { refuse } from '../refusal.ts';
import type { ServerSettings } from '../settings.ts';

/** `run` is the handler, inside the quirks that follow. */
type Around<A, R> = (context: Context, args: A, run: (args: A) => R | Promise<R>) => R | Promise<R>;

export interface Wrapper {
  readonly operation: Description;
  readonly around: Around<unknown, unknown>;
}

export interface Quirk {
  readonly settings?: Partial<Omit<ServerSettings, 'limits'>>;
  readonly limits?: Partial<ServerLimits>;
  readonly wrappers?: readonly Wrapper[];
  /** Changes what GETATTR, READDIR and VERIFY say of a file. Only those asked for may be set. */
  show?(values: Attributes, file: ExportFile, context: Context): void;
}

export function around<A, R>(operation: Description<A, R>, wrap: NoInfer<Around<A, R>>): Wrapper {
  return { operation, around: wrap } as Wrapper;
}

/** Runs a check, which may refuse, ahead of the handler. */
export function before<A, R>(
  operation: Description<A, R>,
  check: (context: Context, args: NoInfer<A>) => void,
): Wrapper {
  return around(operation, (context, args, run) => {
    check(context, args);
    return run(args);
  });
}

/** Changes the result of a handler that succeeded. */
export function after<A, R>(
  operation: Description<A, R>,
  change: (context: Context, result: NoInfer<R>, args: NoInfer<A>) => NoInfer<R>,
): Wrapper {
  return around(operation, async (context, args, run) => change(context, await run(args), args));
}

export function refusing(status: number, ...operations: readonly Description[]): Wrapper[] {
  return operations.map((operation) => before(operation, () => refuse(status)));
}

/** Replaces those of the values that were asked for. */
export function override(values: Attributes, replacements: Attributes): void {
  for (const [name, value] of Object.entries(replacements)) {
    if (name in values) Object.assign(values, { [name]: value });
  }
}
