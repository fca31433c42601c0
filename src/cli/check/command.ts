import { Command } from 'commander';
import { withExamples } from '../command-line.ts';
import type { CheckFlags } from './main.ts';

export function checkCommand(): Command {
  const command = new Command('check')
    .summary('try a server without mounting, and advise options')
    .description(
      'Try a server without mounting: whether it answers, its versions, flavours and limits, its delegations and ' +
        'its locks. It needs neither root nor FUSE. Without --write it changes nothing, but opens one file in the ' +
        "export's top directory for reading.\n\n" +
        'Each row is ok, a note (a mount works, with that difference), failed, or untried. ' +
        'The exit status is 1 if a row failed.',
    )
    .argument('<SERVER:/EXPORT>', 'what to try, as nfs41-mount takes it')
    .option(
      '-o, --options <OPTIONS>',
      'mount options, such as port=, sec= or xprtsec=',
      (text: string, earlier?: string) => (earlier ? `${earlier},${text}` : text),
    )
    .option('--write', 'also try files, as two clients, in a scratch directory that is removed afterwards')
    .option('--json', 'print a report to attach to a bug')
    .action(async (source: string, flags: CheckFlags) => {
      // Loaded late, so that the other verbs start without the client.
      await (await import('./main.ts')).runCheck(source, flags);
    });
  return withExamples(command, [
    ['nfs41ctl check nas:/data', 'See whether a server will do, and what to mount it with'],
    ['nfs41ctl check nas:/data --write --json >report.json', 'Make a full report'],
  ]);
}
