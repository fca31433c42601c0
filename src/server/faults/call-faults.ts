// Faults in how calls are answered. They wrap the handlers, which know nothing of them.
import { Status } from '../../protocol/status.ts';
import type { Encoded } from '../../xdr/writer.ts';
import type { FaultHooks } from '../compound.ts';
import type { CompoundStep, Context } from '../context.ts';
import { refuse } from '../refusal.ts';
import { type Fault, type Matching, Rule } from './rule.ts';
import type { UnstableData } from './unstable-data.ts';

/** Stands in for a handler. `run` is the real one, and may be given other arguments. */
export type Interceptor<Args, Result> = (
  args: Args,
  run: (args?: Args) => Promise<Result>,
  context: Context,
) => Result | Promise<Result>;

type CallAction = 'holdCall' | 'holdReply' | 'dropReply' | 'cutBeforeReply';
type TransferArgs = { count: number | bigint; data?: readonly Buffer[] | readonly (readonly Buffer[])[] };

const ALWAYS: Matching = { times: Number.POSITIVE_INFINITY };

export class CallFaults implements FaultHooks {
  protected readonly unstable: UnstableData;
  private callRules: Rule<CallAction>[] = [];
  private stepRules: Rule<Interceptor<unknown, unknown>>[] = [];
  private recordings: string[][][] = [];

  constructor(unstable: UnstableData) {
    this.unstable = unstable;
  }

  intercept<Args, Result>(
    opName: string,
    interceptor: Interceptor<Args, Result>,
    matching: Matching = {},
  ): Rule<unknown> {
    const rule = new Rule(opName, interceptor as Interceptor<unknown, unknown>, matching);
    this.stepRules.push(rule);
    return rule;
  }

  /** Answers with this status, and does not run the operation. */
  fail(opName: string, status: number, matching: Matching = {}): Fault {
    return this.intercept(opName, () => refuse(status), matching);
  }

  lack(opName: string, status: number = Status.NOTSUPP): Fault {
    return this.fail(opName, status, ALWAYS);
  }

  /** Moves at most `bytes` in a READ or a WRITE, with or without advice. */
  shorten(transfer: 'READ' | 'WRITE', bytes: number, matching: Matching = {}): Fault {
    const interceptor: Interceptor<TransferArgs, unknown> = (args, run) => {
      if (!args.data) {
        const count = Math.min(Number(args.count), bytes);
        return run({ ...args, count: typeof args.count === 'bigint' ? BigInt(count) : count });
      }
      const data = [Buffer.concat(args.data.flat()).subarray(0, bytes)];
      return run({ ...args, data: 'flags' in args ? [data] : data });
    };
    const when = (args: never, context: Context): boolean =>
      [transfer, `${transfer}_WITH_ADVICE`].includes(context.steps[context.index]?.operation.opName ?? '') &&
      (matching.when?.(args, context) ?? true);
    return this.intercept('*', interceptor, { ...matching, when });
  }

  /** Stops just before the operation, with its slot in progress, until `release`. */
  holdOperation(opName: string, matching: Matching = {}): Fault {
    const rule: Rule<unknown> = this.intercept(opName, (_, run) => rule.released.then(() => run()), matching);
    return rule;
  }

  /** Keeps a call that has the operation from the server until `release`, as a slow network would. */
  holdCall(opName: string, matching: Matching = {}): Fault {
    return this.addCallRule(opName, 'holdCall', matching);
  }

  /** Runs a call that has the operation, and keeps its reply until `release`. */
  holdReply(opName: string, matching: Matching = {}): Fault {
    return this.addCallRule(opName, 'holdReply', matching);
  }

  dropReply(opName: string, matching: Matching = {}): Fault {
    return this.addCallRule(opName, 'dropReply', matching);
  }

  /** Runs a call that has the operation, then closes its connection. */
  cutBeforeReply(opName: string, matching: Matching = {}): Fault {
    return this.addCallRule(opName, 'cutBeforeReply', matching);
  }

  /** Holds every call until `release`. Leases run on, as in a partition. */
  freeze(): Fault {
    return this.holdCall('*', ALWAYS);
  }

  /** From now on, `restart({ loseUnstable: true })` can undo the writes that were not committed. */
  trackUnstable(): void {
    this.unstable.tracking = true;
  }

  /** A list that gains the operation names of each COMPOUND that arrives. */
  record(): string[][] {
    const calls: string[][] = [];
    this.recordings.push(calls);
    return calls;
  }

  /** Releases every fault, and ends the recordings. */
  clear(): void {
    for (const rule of [...this.callRules, ...this.stepRules]) rule.release();
    this.callRules = [];
    this.stepRules = [];
    this.recordings = [];
  }

  aroundCall(context: Context, run: () => Promise<Encoded>): Promise<Encoded | undefined> {
    for (const calls of this.recordings) calls.push(context.steps.map((step) => step.operation.opName));
    return this.callRules.length === 0 ? run() : this.runUnderCallRules(context, run);
  }

  aroundStep(context: Context, step: CompoundStep): unknown {
    if (step.undecodable || (this.stepRules.length === 0 && !this.unstable.tracking))
      return step.run(context, step.args);
    const rules = this.stepRules.filter((rule) => rule.matches(context, step.operation.opName, step.args));
    const runFrom = async (index: number, args: unknown): Promise<unknown> => {
      const rule = rules[index];
      if (!rule) return this.runWatched(context, { ...step, args });
      const next = (changed: unknown = args): Promise<unknown> => runFrom(index + 1, changed);
      return rule.take() ? rule.action(args, next, context) : next();
    };
    return runFrom(0, step.args);
  }

  private runWatched(context: Context, step: CompoundStep): unknown {
    if (context.server.stopped) refuse(Status.SERVERFAULT);
    const succeeded = this.unstable.tracking ? this.unstable.watch(this, context, step) : undefined;
    const result = step.run(context, step.args);
    // A COMMIT covers what was written before it began, so it counts now and not when it ends.
    if (step.operation.opName === 'COMMIT' || !(result instanceof Promise)) succeeded?.();
    else return result.finally(succeeded);
    return result;
  }

  private async runUnderCallRules(
    context: Context,
    run: () => Promise<Encoded>,
  ): Promise<Encoded | undefined> {
    const rules = this.callRules.filter((rule) =>
      context.steps.some(
        (step) => !step.undecodable && rule.matches(context, step.operation.opName, step.args),
      ),
    );
    for (const rule of rules) if (rule.action === 'holdCall' && rule.take()) await rule.released;
    const reply = await run();
    for (const rule of rules) {
      if (rule.action === 'holdCall' || !rule.take()) continue;
      if (rule.action === 'cutBeforeReply') context.call.channel.close();
      if (rule.action !== 'holdReply') return undefined;
      await rule.released;
    }
    return reply;
  }

  private addCallRule(opName: string, action: CallAction, matching: Matching): Fault {
    const rule = new Rule(opName, action, matching);
    this.callRules.push(rule);
    return rule;
  }
}
