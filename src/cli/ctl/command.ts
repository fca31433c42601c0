import { Command, Option } from 'commander';
import { HINTS } from '../../base/advice.ts';
import { checkCommand } from '../check/command.ts';
import { withExamples } from '../command-line.ts';
import { packageVersion } from '../package-files.ts';
import { setupCommand } from '../setup/command.ts';
import { advise, initialize, stats, status, tag, tune } from './actions.ts';

const MOUNT_POINT = ['<mountpoint>', 'the mount, or any path on it'] as const;

export function ctlCommand(): Command {
  const command = new Command('nfs41ctl')
    .summary('inspect and steer an nfs41 mount')
    .description(
      'Shows the state and statistics of a mount made by nfs41-mount, gives I/O advice, and changes its session. ' +
        'Sizes are written as 4096, 4k, 4K or 4KiB.',
    )
    .version(packageVersion());
  const verb = (name: string, summary: string, more: string): Command =>
    command
      .command(name)
      .summary(summary)
      .description(`${summary.charAt(0).toUpperCase()}${summary.slice(1)}. ${more}`);

  verb(
    'status',
    'show the server, the session and which extensions are in use',
    'It answers while the server is down.',
  )
    .argument(...MOUNT_POINT)
    .option('--json', 'print JSON')
    .action(status);

  verb(
    'stats',
    'show counts, bytes and latencies per operation, and the cache',
    'It answers while the server is down.',
  )
    .argument(...MOUNT_POINT)
    .addOption(new Option('--json', 'print JSON').conflicts(['prometheus', 'watch']))
    .addOption(new Option('--prometheus', "print Prometheus's text format").conflicts('watch'))
    .option('--watch', 'print again each second, with rates, until interrupted')
    .action(stats);

  verb(
    'advise',
    'say how a file will be used',
    'The advice also holds for later opens. With prefetch it returns once the data is cached.',
  )
    .argument('<file>', 'a regular file on the mount')
    .argument(
      '<hints>',
      `one or more of ${HINTS.join(', ')}, separated by commas; or none, to take advice back`,
    )
    .option('--offset <size>', 'where the range starts (default: 0)')
    .option('--length <size>', 'its length (default: to any end of the file)')
    .action(advise);

  verb(
    'initialize',
    'fill a range of a file with patterned blocks, or make it a hole',
    'Bytes that are neither pattern nor number are zero. The file grows to cover the range, and the data is stable on return.',
  )
    .argument('<file>', 'a regular file on the mount that you may write')
    .requiredOption('--block-size <size>', 'the size of each block')
    .requiredOption('--blocks <number>', 'how many blocks')
    .option('--offset <size>', 'where the first block starts (default: 0)')
    .option('--pattern <text>', 'text to put into each block')
    .option('--pattern-at <size>', 'where in a block the pattern goes (default: 0)')
    .option(
      '--number-at <size>',
      'where in a block its number goes: 8 bytes, little-endian, from 0 (default: nowhere)',
    )
    .action(initialize);

  const ownerOnly = 'Only root and the user who mounted may.';
  verb('tag', "set the workflow tag under which the server counts this mount's work", ownerOnly)
    .argument(...MOUNT_POINT)
    .argument('<number>', 'an unsigned 64-bit number')
    .action(tag);

  verb('tune', 'resize the session while it is in use', `The server may grant less. ${ownerOnly}`)
    .argument(...MOUNT_POINT)
    .option('--slots <number>', 'how many calls may be in flight')
    .option('--max-request <size>', 'the largest call, headers included')
    .option('--max-response <size>', 'the largest reply, headers included')
    .action(tune);

  command.addCommand(checkCommand());
  command.addCommand(setupCommand());
  return withExamples(command, [
    ['nfs41ctl stats /mnt --watch', 'Watch calls and the cache'],
    ['nfs41ctl advise /mnt/db/table random', 'Stop reading ahead in a database file'],
    ['nfs41ctl advise /mnt/db/index prefetch --length 64M', 'Fetch the start of a file now'],
    [
      'nfs41ctl initialize /mnt/db/table --block-size 8k --blocks 131072 --number-at 0',
      'Make 1 GiB of numbered blocks',
    ],
  ]);
}
