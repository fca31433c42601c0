import { Command, Option } from 'commander';
import { withExamples } from '../command-line.ts';
import { packageVersion } from '../package-files.ts';
import type { Verb } from './actions.ts';
import type { Flags } from './run.ts';

const REMOTE = 'nfs://SERVER[:PORT]/PATH or SERVER:/PATH';

export function filesCommand(): Command {
  const command = new Command('nfs41')
    .summary('list, read, copy and remove files on an NFS server, without a mount')
    .description(
      `Works on the files of an NFSv4.1 or 4.2 server, with no mount, /dev/fuse or root. Name them as ${REMOTE}. ` +
        'The path is the one that a mount would use. In a URL, %XX stands for any byte.\n\n' +
        'A call that the server does not answer in three minutes fails, unless -o hard is given.',
    )
    .version(packageVersion())
    .option(
      '-o, --options <LIST>',
      'mount options, such as port=, uid=, sec= and xprtsec=; see nfs41-mount --help',
      (list: string, before?: string) => (before ? `${before},${list}` : list),
    )
    .option('--json', 'print the listing, or what was done, as JSON')
    .configureHelp({ showGlobalOptions: true });

  const verb = (name: Verb, description: string, operands = '<PATH...>', meaning = REMOTE): Command => {
    const subcommand = command.command(name).description(description).argument(operands, meaning);
    return subcommand.action(async (given: string[]) => {
      // Loaded late, so that --help is quick.
      await (await import('./actions.ts')).act(name, given, subcommand.optsWithGlobals<Flags>());
    });
  };
  const alsoRecursive = (flag: string): Option => new Option(flag).hideHelp().implies({ recursive: true });
  const twoOrMore = `the sources, and then the target: each ${REMOTE}, or a local path`;

  verb('ls', 'List directories.')
    .option('-l, --long', 'show modes, owners, sizes and times')
    .option('-a, --all', 'show names that begin with a dot')
    .option('-d, --directory', 'show a directory itself, not what is in it')
    .option('-r, --reverse', 'reverse the order')
    .option('-R, --recursive', 'list subdirectories too');
  verb('stat', "Show files' attributes.").option('-L, --dereference', 'follow a symbolic link');
  verb('cat', 'Write files to standard output.');
  verb(
    'cp',
    'Copy to, from or between servers, many files at once. A file gets its name only when it is whole, and ' +
      'replaces what had that name. No symbolic link below the target is followed.',
    '<PATH...>',
    `${twoOrMore}; - is standard input or output`,
  )
    .option('-r, --recursive', 'copy directories, and copy symbolic links as links')
    .addOption(alsoRecursive('-R'))
    .option('-p, --preserve', 'keep modes and times, and owners where that is allowed')
    .option('-q, --quiet', 'show no progress on a terminal');
  verb(
    'mv',
    'Rename. Between file systems, copy as cp -rp does, and remove a source once all of it is on stable storage.',
    '<PATH...>',
    twoOrMore,
  ).option('-q, --quiet', 'show no progress on a terminal');
  verb('rm', 'Remove files.')
    .option('-r, --recursive', 'remove directories and all in them')
    .addOption(alsoRecursive('-R'))
    .option('-f, --force', 'say nothing of a missing file');
  verb('mkdir', 'Make directories.').option(
    '-p, --parents',
    'make missing parents, and accept a directory that exists',
  );
  verb('df', 'Show the space on file systems, in KiB.')
    .helpOption('--help')
    .option('-h, --human-readable', 'in units such as MiB and GiB');

  return withExamples(command, [
    ['nfs41 ls -l nas:/data', 'List a directory'],
    ['nfs41 cp -rp nas:/data/photos .', 'Fetch a tree, with its modes and times'],
    ['tar c src | nfs41 cp - nfs://nas/backup/src.tar', "Store a program's output"],
    ['nfs41 -o uid=1026,gid=100,xprtsec=tls cat nas:/data/notes', 'Read as another user, over TLS'],
  ]);
}
