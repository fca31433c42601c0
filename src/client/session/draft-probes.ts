// A server may do anything with an operation that it does not know: refuse it, hang up, fall silent or crash.
// So a probe for one of the drafts' is not replayed, and what went badly is not tried again, even after a restart.
import { ErrnoError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Description } from '../../protocol/operation.ts';

/** How often a probe's whole COMPOUND may be turned down, which can have other causes. */
const MOST_REFUSALS = 3;
const LONGEST_WAIT = 5000;

export class ProbeBarred extends ErrnoError {
  constructor({ opName }: Description) {
    super('ENOTSUP', `the server does not take ${opName} well`);
  }
}

export class DraftProbes {
  /** In milliseconds. It ends before a mount would be given up. */
  readonly patience: number;
  private readonly log: Log;
  private readonly refusals = new Map<Description, number>();
  private anyAnswered = false;
  private anySucceeded = false;
  private allBarred = false;

  constructor(log: Log, timeout: number) {
    this.log = log;
    this.patience = Math.min(LONGEST_WAIT, timeout / 2);
  }

  isBarred(operation: Description): boolean {
    return this.allBarred || (this.refusals.get(operation) ?? 0) >= MOST_REFUSALS;
  }

  answered(operation: Description, succeeded: boolean): void {
    this.anySucceeded ||= succeeded;
    this.anyAnswered = true;
    this.refusals.delete(operation);
  }

  /** Whether that was once too often. */
  refusedWhole(operation: Description): boolean {
    this.refusals.set(operation, (this.refusals.get(operation) ?? 0) + 1);
    return this.isBarred(operation);
  }

  /** With a server that has some of the drafts, a lost connection is most likely just that. */
  mayReplay(operation: Description): boolean {
    return this.anySucceeded && !this.refusedWhole(operation);
  }

  /** Its connection ended. A server that has answered no other probe would treat them all alike. */
  unanswered(operation: Description): ProbeBarred {
    const what = this.anyAnswered ? 'it' : "the drafts' operations";
    if (!this.isBarred(operation))
      this.log.info(
        `the server did not answer a probe for ${operation.opName}; the mount does without ${what}`,
      );
    this.allBarred ||= !this.anyAnswered;
    this.refusals.set(operation, MOST_REFUSALS);
    return new ProbeBarred(operation);
  }
}
