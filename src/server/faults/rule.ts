import { withResolvers } from '../../base/with-resolvers.ts';
import type { Context } from '../context.ts';
import { OPERATION_NAMES } from '../decode-steps.ts';

export interface Matching<Args = never> {
  /** How many times it applies. The default is once; `Infinity` lasts until `release`. */
  readonly times?: number;
  /** How many matches to let through first. */
  readonly skip?: number;
  readonly when?: (args: Args, context: Context) => boolean;
}

/** A fault that has been set up. */
export interface Fault {
  readonly hits: number;
  /** Resolves at the first hit. */
  readonly triggered: Promise<void>;
  /** Ends the fault, and lets go of whatever it holds. */
  release(): void;
}

/** Decides which operations a fault applies to. */
export class Rule<Action> implements Fault {
  private readonly firstHit = withResolvers();
  private readonly end = withResolvers();
  hits = 0;
  readonly triggered = this.firstHit.promise;
  readonly released = this.end.promise;
  readonly action: Action;
  private readonly opName: string;
  private readonly when: Matching['when'];
  private left: number;
  private skip: number;

  /** The name `*` matches every operation. */
  constructor(opName: string, action: Action, { times = 1, skip = 0, when }: Matching) {
    if (opName !== '*' && !OPERATION_NAMES.has(opName))
      throw new RangeError(`the server has no operation ${opName}`);
    this.opName = opName;
    this.action = action;
    this.when = when;
    this.left = times;
    this.skip = skip;
  }

  matches(context: Context, opName: string, args: unknown): boolean {
    if (this.left === 0 || (this.opName !== '*' && this.opName !== opName)) return false;
    return this.when?.(args as never, context) ?? true;
  }

  /** Counts a match, and says whether the fault applies to it. */
  take(): boolean {
    if (this.left === 0 || this.skip-- > 0) return false;
    this.left--;
    this.hits++;
    this.firstHit.resolve();
    return true;
  }

  release(): void {
    this.left = 0;
    this.end.resolve();
  }
}
