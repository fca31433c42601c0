// A manual page in man(7) from a command's own description.
import { type Command, Help } from 'commander';
import { examplesOf } from '../command-line.ts';
import { manualSection } from '../package-files.ts';

export interface Section {
  readonly title: string;
  readonly lines: readonly string[];
}

/** Plain text, in which `backticks` mean bold. */
export function roff(text: string): string {
  return text
    .replaceAll('\\', '\\e')
    .replaceAll('-', '\\-')
    .replaceAll("'", '\\(aq')
    .replace(/`([^`]*)`/g, '\\fB$1\\fR')
    .replace(/^\./gm, '\\&.')
    .replace(
      /\P{ASCII}/gu,
      (letter) => `\\[u${letter.codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0')}]`,
    );
}

export function entry(term: string, description: string): string[] {
  return ['.TP', roff(term), roff(description)];
}

const help = new Help();

export function subcommandsOf(command: Command): Command[] {
  return help.visibleCommands(command).filter((subcommand) => subcommand.name() !== 'help');
}

export function manualOf(command: Command, version: string, more: readonly Section[], last: Section): string {
  const subcommands = subcommandsOf(command);
  const runnable = subcommands.length === 0 ? [command] : subcommands;
  const sections: readonly Section[] = [
    { title: 'NAME', lines: [roff(`${command.name()} - ${command.summary() || command.description()}`)] },
    { title: 'SYNOPSIS', lines: ['.nf', ...runnable.map((each) => roff(help.commandUsage(each))), '.fi'] },
    { title: 'DESCRIPTION', lines: paragraphs(command.description()) },
    { title: 'OPTIONS', lines: parameters(command) },
    {
      title: 'COMMANDS',
      lines: subcommands.flatMap((each) => [
        `.SS ${each.name()}`,
        ...paragraphs(each.description()),
        ...parameters(each),
      ]),
    },
    ...more,
    { title: 'EXAMPLES', lines: [command, ...subcommands].flatMap(examples) },
    last,
  ];
  return [
    `.TH ${command.name().toUpperCase()} ${manualSection(command.name())} "" "nfs41-mount ${version}"`,
    '.nh',
    '.ad l',
    ...sections.flatMap(({ title, lines }) => (lines.length === 0 ? [] : [`.SH "${title}"`, ...lines])),
    '',
  ].join('\n');
}

function paragraphs(text: string): string[] {
  return text.split(/\n\s*\n/).flatMap((paragraph) => ['.PP', roff(paragraph)]);
}

function parameters(command: Command): string[] {
  const options = help
    .visibleOptions(command)
    .filter(({ long }) => long !== '--help' || command.parent === null);
  return [
    ...help.visibleArguments(command).flatMap((each) => entry(each.name(), help.argumentDescription(each))),
    ...options.flatMap((each) => entry(`\`${each.flags}\``, help.optionDescription(each))),
  ];
}

function examples(command: Command): string[] {
  return examplesOf(command).flatMap(([line, purpose]) => entry(`${purpose}:`, `\`${line}\``));
}
