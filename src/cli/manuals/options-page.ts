// docs/options.md
import { Help } from 'commander';
import { mountCommand } from '../mount/command.ts';
import { OPTION_TABLE } from '../options/table.ts';

const INTRODUCTION = `<!-- \`npm run manuals\` writes this page from src/cli/options. -->
# Mount options

Options go after \`-o\`, in the fourth field of \`fstab\`, or in \`OPTIONS=\` of a [settings file](boot.md).
Commas separate them, and double quotes keep a comma inside a value. Where two disagree, the later wins.
A size is written as \`4096\`, \`4k\`, \`4K\` or \`4KiB\`. Options that nfs(5) has keep its meanings and defaults.

An unknown or refused option fails the mount with status 1, and the message names every such option. \`-f\` checks a line
without mounting, and prints the settings that would be in effect:

\`\`\`sh
nfs41-mount -f -o nfsvers=4.1,hard,timeo=600,noresvport,_netdev nas:/data /srv/data
\`\`\`
`;

const SOURCES = `| What to mount | |
| --- | --- |
| \`nas:/data\`, \`nas:data\`, \`[fd00::1]:/data\` | The path starts at the server's NFSv4 root, with or without its first slash |
| \`nfs://nas:2049/my%20data\` | The port may be left out. A query is refused: options go after \`-o\` |
| \`:/data\` | The server is the one in \`addr=\` |
`;

const HEADINGS = { honoured: 'Effect', 'without effect': 'Why', refused: 'Why, and what to do' } as const;

export function optionsPage(): string {
  const tables = OPTION_TABLE.map(({ title, treatment, rows }) => {
    const lines = rows.map(({ forms, description }) => {
      const cell = forms.map((form) => `\`${form.replaceAll('|', '\\|')}\``).join(', ');
      return `| ${cell} | ${description} |\n`;
    });
    return `## ${title}\n\n| Option | ${HEADINGS[treatment]} |\n| --- | --- |\n${lines.join('')}`;
  });
  return [INTRODUCTION, ...tables, commandSection()].join('\n');
}

function commandSection(): string {
  const [command, help] = [mountCommand(), new Help()];
  return [
    '## The command',
    '',
    `\`\`\`\n${help.commandUsage(command)}\n\`\`\``,
    '',
    command.description(),
    '',
    SOURCES,
    '| Flag | Effect |',
    '| --- | --- |',
    ...help.visibleOptions(command).map(({ flags, description }) => `| \`${flags}\` | ${description} |`),
    '',
  ].join('\n');
}
