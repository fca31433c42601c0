// Advice and initialize. They are the commands that a program on a mount gives as extended attributes.
import type { ByteString } from '../base/byte-string.ts';
import { sleep } from '../base/clock.ts';
import { ErrnoError, type ErrnoName } from '../base/errors.ts';
import { CONTROL_PREFIX, escapePattern } from '../vfs/control/arguments.ts';
import type { JobReport } from '../vfs/control/jobs.ts';
import type { AdviseOptions, InitializeOptions } from './api.ts';
import { dataOf, offsetOf } from './arguments.ts';
import type { Task } from './connection.ts';
import { wrongValue } from './errors.ts';

const LONGEST_POLL = 50;

function sizes(given: Record<string, [name: string, value: unknown]>): string[] {
  return Object.entries(given).flatMap(([key, [name, value]]) =>
    value === undefined ? [] : `${key}=${offsetOf(value, name)}`,
  );
}

export function adviceCommand(hints: unknown, { start, length }: AdviseOptions): string {
  const words = [hints].flat();
  if (!words.every((word) => typeof word === 'string' && /^\w+$/.test(word)))
    throw wrongValue('hints', 'a hint or a list of hints', hints);
  return `advice:${[words.join() || 'none', ...sizes({ offset: ['start', start], length: ['length', length] })]}`;
}

export function initializeCommand(options: Partial<InitializeOptions>): string {
  const words = sizes({
    'block-size': ['blockSize', options.blockSize ?? null],
    blocks: ['blocks', options.blocks ?? null],
    offset: ['start', options.start],
    'pattern-at': ['patternAt', options.patternAt],
    'number-at': ['numberAt', options.numberAt],
  });
  if (options.pattern !== undefined) words.push(`pattern=${escapePattern(dataOf(options.pattern))}`);
  return `initialize:${words}`;
}

/** Resolves when the command's job has ended. Polling it sends nothing to the server. */
export async function runCommand(task: Task, node: number, command: string): Promise<void> {
  const { fileSystem, caller, clock, waiting } = task;
  const ask = async (text: string): Promise<JobReport> =>
    JSON.parse(`${await fileSystem.getxattr(caller, node, `${CONTROL_PREFIX}${text}` as ByteString)}`);
  let report = await ask(command);
  for (let pause = 1; report.state === 'running'; pause = Math.min(2 * pause, LONGEST_POLL)) {
    await sleep(clock, pause);
    const { id, done } = report;
    report = await ask(`${waiting.stopped ? 'cancel' : 'job'}:${id}`);
    if (report.done !== done) waiting.progressed();
  }
  if (report.state === 'failed') throw new ErrnoError(report.errno as ErrnoName, report.message);
  if (report.state === 'cancelled') throw new ErrnoError('ECANCELED');
}
