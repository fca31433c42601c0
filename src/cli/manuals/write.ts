// Run by the build: writes the manuals and the completions to dist/share, and with --docs the options page.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { ctlCommand } from '../ctl/command.ts';
import { filesCommand } from '../files/command.ts';
import { mountCommand } from '../mount/command.ts';
import { manualPath, packagePath } from '../package-files.ts';
import { serveCommand } from '../serve/command.ts';
import { completion } from './completion.ts';
import { manual } from './manuals.ts';
import { optionsPage } from './options-page.ts';

function write(relative: string, text: string): void {
  const path = packagePath(relative);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

for (const command of [mountCommand(), ctlCommand(), serveCommand(), filesCommand()]) {
  write(`dist/share/${manualPath(command.name())}`, manual(command));
  write(`dist/share/completions/${command.name()}`, completion(command));
}
if (process.argv.includes('--docs')) write('docs/options.md', optionsPage());
