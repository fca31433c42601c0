import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { expect, test } from 'vitest';
import { ctlCommand } from '../../src/cli/ctl/command.ts';
import { filesCommand } from '../../src/cli/files/command.ts';
import { completion } from '../../src/cli/manuals/completion.ts';
import { manual } from '../../src/cli/manuals/manuals.ts';
import { optionsPage } from '../../src/cli/manuals/options-page.ts';
import { roff, subcommandsOf } from '../../src/cli/manuals/roff.ts';
import { mountCommand } from '../../src/cli/mount/command.ts';
import { optionHelp } from '../../src/cli/options/help.ts';
import { OPTION_TABLE } from '../../src/cli/options/table.ts';
import { commandNames } from '../../src/cli/package-files.ts';
import { serveCommand } from '../../src/cli/serve/command.ts';
import { projectRoot, run } from '../support/index.js';

test('docs/options.md is what `npm run manuals` writes', () => {
  expect(readFileSync(`${projectRoot}/docs/options.md`, 'utf8')).toBe(optionsPage());
});

test('the help and the manual of nfs41-mount have every mount option', () => {
  const [help, page] = [optionHelp(), manual(mountCommand())];
  for (const form of OPTION_TABLE.flatMap(({ rows }) => rows.flatMap(({ forms }) => forms))) {
    expect(help).toContain(form);
    expect(page).toContain(roff(`\`${form}\``));
  }
});

test.each([mountCommand, ctlCommand, serveCommand, filesCommand])(
  'the manual of %o has each flag and subcommand',
  (make) => {
    const page = manual(make());
    for (const command of [make(), ...subcommandsOf(make())]) {
      expect(page).toContain(roff(command.name()));
      for (const { flags } of command.options.filter(({ hidden }) => !hidden))
        expect(page).toContain(roff(flags));
    }
  },
);

test.each(commandNames())('the manual of %s says what its exit statuses mean', (name) => {
  expect(manual(new Command(name))).toMatch(/\.SH "EXIT STATUS"\n\.TP\n\\fB0\\fR\n.+\n\.TP\n\\fB1\\fR\n/);
});

test('text cannot become a request or an escape in a manual', () => {
  expect(roff(".so x\n'a \\fB é")).toBe('\\&.so x\n\\(aqa \\efB \\[u00E9]');
});

test.each([
  [mountCommand, 'nfs41-mount --fore', '--foreground'],
  [mountCommand, 'nfs41-mount -o ro,ncon', 'ro,nconnect='],
  [ctlCommand, 'nfs41ctl adv', 'advise'],
  [ctlCommand, 'nfs41ctl setup --rem', '--remove'],
])('bash completes %o %s', async (make, line, completed) => {
  const script = `${completion(make())}
    COMP_LINE='${line}' COMP_WORDS=(${line}); COMP_POINT=\${#COMP_LINE} COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
    _${make().name().replace('-', '_')} _ "\${COMP_WORDS[-1]}"; echo "\${COMPREPLY[@]}"`;
  expect((await run(['bash', '-c', script])).stdout).toBe(`${completed}\n`);
});
