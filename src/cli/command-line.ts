// What the three commands share: examples in their help, and errors of one line.
import { type Command, CommanderError } from 'commander';
import { oneLine } from '../base/byte-string.ts';
import { messageOf } from '../base/log.ts';
import { EXIT_USAGE, UsageError } from './usage-error.ts';

export type Example = readonly [line: string, purpose: string];

const examples = new WeakMap<Command, readonly Example[]>();

/** Examples go at the end of `--help`, and into the manual. */
export function withExamples(command: Command, list: readonly Example[]): Command {
  examples.set(command, list);
  const text = list.map(([line, purpose]) => `  # ${purpose}\n  ${line}`).join('\n');
  return command.addHelpText('after', `\nExamples:\n${text}`);
}

export function examplesOf(command: Command): readonly Example[] {
  return examples.get(command) ?? [];
}

/** Runs a command on this process's arguments. A UsageError exits with 1, any other with `failureStatus`. */
export async function runCommand(command: Command, failureStatus = 1): Promise<void> {
  const report = (line: string): void => {
    process.stderr.write(`${command.name()}: ${oneLine(line)}\n`);
  };
  // A reader that leaves early, as `head` does, is no reason for a stack trace.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  throwInsteadOfExiting(command);
  try {
    await command.parseAsync();
  } catch (error) {
    if (error instanceof CommanderError) {
      const shownHelp = error.exitCode === 0 || error.code === 'commander.help';
      const cause = error.message.replace(/^error: /, '').replace('\n(Did', ' (did');
      if (!shownHelp) report(`${cause.replace(/\.$/, '')}; see ${command.name()} --help`);
      process.exitCode = error.exitCode;
    } else {
      report(messageOf(error));
      process.exitCode = error instanceof UsageError ? EXIT_USAGE : failureStatus;
    }
  }
}

function throwInsteadOfExiting(command: Command): void {
  command.exitOverride().configureOutput({ outputError: () => {} });
  command.commands.forEach(throwInsteadOfExiting);
}
