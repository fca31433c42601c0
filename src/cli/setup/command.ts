import { Command } from 'commander';
import { withExamples } from '../command-line.ts';
import { install, uninstall } from './system-files.ts';

export function setupCommand(): Command {
  const command = new Command('setup')
    .summary('install the mount helpers, the systemd units and the manuals')
    .description(
      'After an install from npm or the .tar.gz, puts the helpers mount.nfs41 and mount.fuse.nfs41, the systemd units, the manuals and bash completion in place. They name this Node and this install, so run it again when either moves. The .deb and the .rpm need no setup.',
    )
    .option('--remove', 'take those files away again')
    .option('--root <DIRECTORY>', 'work below this directory, as for a system image', '/')
    .action(({ remove, root }: { remove?: boolean; root: string }) => {
      const lines = remove ? uninstall(root) : install(root);
      process.stdout.write(lines.map((line) => `${line}\n`).join(''));
    });
  return withExamples(command, [
    ['sudo "$(command -v node)" "$(command -v nfs41ctl)" setup', "Where Node is not on root's PATH"],
  ]);
}
