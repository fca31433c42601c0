// Bash completion from a command's own description.
import { type Command, Help } from 'commander';
import { nameOf } from '../options/option.ts';
import { OPTION_TABLE } from '../options/table.ts';
import { subcommandsOf } from './roff.ts';

function flagsOf(command: Command): string {
  return new Help()
    .visibleOptions(command)
    .map(({ long, short }) => long ?? short)
    .join(' ');
}

/** Completes the last of the options after -o. Bash splits words at `=`, so this reads the line itself. */
function mountOptionLines(): string[] {
  const names = OPTION_TABLE.filter(({ treatment }) => treatment === 'honoured')
    .flatMap(({ rows }) => rows.flatMap(({ forms }) => forms))
    .map((form) => `${nameOf(form)}${form.includes('=') ? '=' : ''}`);
  return [
    `  if [[ \${COMP_LINE:0:COMP_POINT} =~ \\ (-o|--options)\\ +([^ ]*,)?[^,=\\ ]*$ ]]; then`,
    `    local last=\${word##*,}`,
    `    COMPREPLY=($(compgen -P "\${word%"$last"}" -W '${names.join(' ')}' -- "$last"))`,
    '    compopt -o nospace 2>/dev/null',
    '    return',
    '  fi',
  ];
}

export function completion(command: Command): string {
  const subcommands = subcommandsOf(command);
  const completer = `_${command.name().replaceAll('-', '_')}`;
  const names = subcommands.map((each) => each.name()).join(' ');
  return [
    `${completer}() {`,
    `  local word=$2 words='${flagsOf(command)}'`,
    ...(command.options.some(({ short }) => short === '-o') ? mountOptionLines() : []),
    ...subcommands.map((each) => `  [[ \${COMP_WORDS[1]} == ${each.name()} ]] && words='${flagsOf(each)}'`),
    `  [[ $word == -* ]] || words=`,
    ...(names === '' ? [] : [`  ((COMP_CWORD == 1)) && words+=' ${names}'`]),
    '  COMPREPLY=($(compgen -W "$words" -- "$word"))',
    '}',
    `complete -o default -F ${completer} ${command.name()}`,
    '',
  ].join('\n');
}
