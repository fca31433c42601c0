// A WRITE or other change that timed out may still reach the server. Until its slot has been answered, later
// changes to the same file wait here, so that it cannot land on top of them.
import type { Request } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import type { Attempt } from './attempt.ts';
import type { Call } from './call.ts';
import { changesAnything } from './progress.ts';

/** The handles that the requests may change, or `any` where they reach a file by its name. */
function targetsOf(requests: readonly Request[]): readonly unknown[] | 'any' {
  const moves = requests.filter(({ operation }) => operation.setsFileHandle);
  return moves.every(({ operation }) => operation === PUTFH) ? moves.map(({ args }) => args) : 'any';
}

export class WriteFence {
  private readonly doubtful = new Map<Attempt, readonly unknown[] | 'any'>();
  private calls: Call[] = [];

  get active(): boolean {
    return this.doubtful.size > 0;
  }

  doubt(attempt: Attempt): void {
    if (attempt.changes) this.doubtful.set(attempt, targetsOf(attempt.carried));
  }

  /** Keeps the call if it has to wait. */
  holds(call: Call, requests: readonly Request[]): boolean {
    if (call.options.within || !changesAnything(requests)) return false;
    const mine = targetsOf(requests);
    const clashes = [...this.doubtful.values()].some(
      (theirs) => mine === 'any' || theirs === 'any' || mine.some((handle) => theirs.includes(handle)),
    );
    if (clashes) this.calls.push(call);
    return clashes;
  }

  /** Yields the calls that may try again. */
  answered(attempt: Attempt): Call[] {
    return this.doubtful.delete(attempt) ? this.calls.splice(0) : [];
  }

  remove(unwanted: (call: Call) => boolean): Call[] {
    const removed = this.calls.filter(unwanted);
    this.calls = this.calls.filter((call) => !unwanted(call));
    return removed;
  }
}
