import { Command, Option } from 'commander';
import { HINTS } from '../../base/advice.ts';
import { LOG_LEVELS } from '../../base/log.ts';
import { checkCommand } from '../check/command.ts';
import { withExamples } from '../command-line.ts';
import { packageVersion } from '../package-files.ts';
import { setupCommand } from '../setup/command.ts';
import { initialize, loglevel, stats, status, tag, tune } from './actions.ts';
import { advise } from './advise.ts';
import { restart } from './restart.ts';
import { warm } from './warm.ts';
import { top } from './watch/top.ts';
import { trace } from './watch/trace.ts';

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
    "show a mount's server, session and options, or list the mounts",
    'It answers while the server is down.',
  )
    .argument('[mountpoint]', 'the mount, or any path on it; without one, all mounts are listed')
    .option('--json', 'print JSON')
    .option('-v, --verbose', 'also say of each extension whether it is native or falls back')
    .action(status);

  verb(
    'stats',
    'show counts, bytes and latencies per operation, and the cache',
    'It answers while the server is down.',
  )
    .argument(...MOUNT_POINT)
    .addOption(new Option('--json', 'print JSON').conflicts(['prometheus', 'watch']))
    .addOption(new Option('--prometheus', "print Prometheus's text format").conflicts('watch'))
    .option('--watch', 'print the rates and latencies of each second, until interrupted')
    .action(stats);

  const ownCallsOnly = 'Users other than root and the one who mounted see only their own calls.';
  verb(
    'top',
    'show a live table of the calls by process, file and system call',
    `The key q ends it. ${ownCallsOnly}`,
  )
    .argument(...MOUNT_POINT)
    .option(
      '--by <list>',
      'what a row stands for: some of process, file and call, separated by commas (default: all)',
    )
    .option('--sort <order>', 'wait, calls or bytes (default: wait)')
    .option('--interval <time>', 'the time between screens, such as 500ms (default: 1s)')
    .option('--count <number>', 'end after this many screens')
    .option('--json', 'print a line of JSON for each screen')
    .action(top);

  verb(
    'trace',
    'print a line for each request, with the RPCs that it waited for',
    `A slow reader loses lines, and is told so. ${ownCallsOnly}`,
  )
    .argument(...MOUNT_POINT)
    .option('--slower <time>', 'only requests that took at least this long, such as 10ms')
    .option('--json', 'print JSON, one object to a line')
    .action(trace);

  verb(
    'loglevel',
    "show or change how much the mount's daemon logs",
    'Only root and the user who mounted may change it.',
  )
    .argument(...MOUNT_POINT)
    .argument('[level]', LOG_LEVELS.join(', '))
    .action(loglevel);

  verb(
    'advise',
    'say how a file, or all below a directory, will be used',
    'The advice also holds for later opens. With prefetch on a file it returns once the data is cached.',
  )
    .argument('<file>', 'a regular file or a directory on the mount')
    .argument(
      '[hints]',
      `one or more of ${HINTS.join(', ')}, separated by commas; or none, to take advice back`,
    )
    .option('--offset <size>', 'where the range starts (default: 0)')
    .option('--length <size>', 'its length (default: to any end of the file)')
    .addOption(
      new Option('--list', 'show the advice in force for the path, and below it').conflicts([
        'offset',
        'length',
      ]),
    )
    .addOption(
      new Option('--reload', "read the mount's advicefile again").conflicts(['list', 'offset', 'length']),
    )
    .option('--json', 'with --list, print JSON')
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

  verb(
    'warm',
    'fetch trees into the cache, many files at once',
    'It stays on the mount of each path, and fails if the data does not fit into the cache. ' +
      "What it fetched is trusted for as long as the mount's options say.",
  )
    .argument('[paths...]', 'files and directories on a mount')
    .option('--metadata', 'only names and attributes')
    .option(
      '--from <list>',
      'a file with more paths, one to a line or separated by NULs; - is standard input',
    )
    .action(warm);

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

  verb(
    'restart',
    'hand the running mount to a new daemon, from the code that is installed now',
    `Programs see only a pause. If the new daemon cannot start, the old one carries on. ${ownerOnly}`,
  )
    .argument(...MOUNT_POINT)
    .action(restart);

  command.addCommand(checkCommand());
  command.addCommand(setupCommand());
  return withExamples(command, [
    ['nfs41ctl top /mnt', 'See which process and file keep the mount busy'],
    ['nfs41ctl trace /mnt --slower 10ms', 'Print each slow request'],
    ['nfs41ctl stats /mnt --watch', 'Watch calls and the cache'],
    ['nfs41ctl advise /mnt/db/table random', 'Stop reading ahead in a database file'],
    ['nfs41ctl advise --list /mnt', 'Show the rules and the advice in force'],
    ['nfs41ctl advise /mnt/db/index prefetch --length 64M', 'Fetch the start of a file now'],
    [
      'nfs41ctl initialize /mnt/db/table --block-size 8k --blocks 131072 --number-at 0',
      'Make 1 GiB of numbered blocks',
    ],
  ]);
}
