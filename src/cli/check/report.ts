// What `check` found. Everything here survives JSON.
import { oneLine } from '../../base/byte-string.ts';
import { systemClock, type Timer } from '../../base/clock.ts';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { CallTimeout } from '../../client/compound-sender.ts';

export interface Finding {
  /** With `note`, a mount works, but differs from a local disk or from the best server. */
  readonly result: 'ok' | 'note' | 'failed' | 'untried';
  readonly detail: string;
  /** The same for programs. 64-bit numbers are decimal strings. */
  readonly facts?: Readonly<Record<string, unknown>> | undefined;
  readonly advice?: Advice | undefined;
}

export interface Advice {
  readonly option: string;
  readonly reason: string;
}

export interface Report {
  readonly format: 1;
  readonly client: Readonly<Record<'version' | 'node' | 'kernel', string>>;
  readonly source: string;
  readonly options: string;
  readonly ok: boolean;
  readonly checks: readonly ({ readonly name: string } & Omit<Finding, 'advice'>)[];
  readonly advice: readonly Advice[];
  /** What a mount would have logged. */
  readonly log: readonly string[];
}

export const ok = (detail: string, facts?: Finding['facts']): Finding => ({ result: 'ok', detail, facts });
export const note = (detail: string, facts?: Finding['facts']): Finding => ({
  result: 'note',
  detail,
  facts,
});
export const failed = (detail: string): Finding => ({ result: 'failed', detail });
export const untried = (detail: string): Finding => ({ result: 'untried', detail });

export function advising(option: string, reason: string, finding: Finding): Finding {
  return { ...finding, advice: { option, reason } };
}

export function errorText(error: unknown): string {
  const isBare =
    error instanceof ErrnoError && !(error instanceof RemedyError) && error.message !== error.code;
  return isBare ? `${error.code} (${error.message})` : messageOf(error);
}

/** Runs checks one after another. After an interruption or a timeout it runs only those that tidy up. */
export class Findings {
  readonly all = new Map<string, Finding>();
  private readonly stop: AbortSignal;
  private readonly patience: number;
  private silent = false;

  /** `patience` ends a check that a server keeps busy for ever, as by hanging up at each try. */
  constructor(stop: AbortSignal, patience: number) {
    this.patience = patience;
    this.stop = stop;
  }

  /** Says whether it was tried and did not fail. */
  async check(name: string, run: () => Promise<Finding>): Promise<boolean> {
    if (!this.stop.aborted && !this.silent) return this.always(name, run);
    this.all.set(name, untried(this.silent ? 'the server has stopped answering' : 'interrupted'));
    return false;
  }

  async always(name: string, run: () => Promise<Finding>): Promise<boolean> {
    let timer!: Timer;
    const overdue = new Promise<never>((_, reject) => {
      timer = systemClock.after(this.patience, () =>
        reject(new CallTimeout('ETIMEDOUT', `it did not end in ${this.patience / 1000} s`)),
      );
    });
    const finding = await Promise.race([run(), overdue]).catch((error: unknown) => {
      this.silent ||= error instanceof CallTimeout;
      return failed(errorText(error));
    });
    timer.cancel();
    this.all.set(name, finding);
    return finding.result === 'ok' || finding.result === 'note';
  }
}

/** Details may hold a server's words. */
export function reportText({ checks, advice, options, ok: passed }: Report): string {
  const width = Math.max(...checks.map(({ name }) => name.length));
  const lines = checks.map(
    ({ name, result, detail }) => `${name.padEnd(width)}  ${result.padEnd(7)}  ${detail}`,
  );
  const advised = [options, ...advice.map(({ option }) => option)].filter(Boolean).join(',');
  if (advice.length > 0 || passed) lines.push('', `Advised options: ${advised || 'none are needed'}`);
  for (const { option, reason } of advice) lines.push(`  ${option}: ${reason}`);
  return lines.map((line) => `${oneLine(line)}\n`).join('');
}
