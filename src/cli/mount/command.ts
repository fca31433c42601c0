// The command line of nfs41-mount, which is also mount(8)'s helper mount.nfs41.

import { Command, Option } from 'commander';
import { oneLine } from '../../base/byte-string.ts';
import { systemClock } from '../../base/clock.ts';
import { withExamples } from '../command-line.ts';
import { optionHelp } from '../options/help.ts';
import { isRemount } from '../options/remount.ts';
import { packageVersion } from '../package-files.ts';
import { FLUSH_UNIT, lacksFlushUnit } from '../shutdown/unit.ts';
import { streamLog } from '../stream-log.ts';
import { UsageError } from '../usage-error.ts';
import { effectiveOptions } from './effective-options.ts';
import { fstabOptions, withheldFromHelper, wouldStallBoot } from './fstab.ts';
import { launchDaemon } from './launcher.ts';
import { type MountRequest, parseRequest } from './request.ts';
import { readSettings } from './settings-file.ts';

interface Flags {
  readonly options?: readonly string[];
  readonly settings?: string;
  readonly foreground?: boolean;
  readonly readOnly?: boolean;
  readonly rw?: boolean;
  readonly sloppy?: boolean;
  readonly fake?: boolean;
  readonly verbose?: boolean;
  /** Whether mount(8) runs us, as mount.nfs41. */
  readonly helper?: boolean;
  /** Whether nfs41-flush.service runs us. */
  readonly flushAll?: boolean;
  readonly namespace?: string;
}

export function mountCommand(): Command {
  const command = new Command('nfs41-mount')
    .summary('mount an NFSv4.1 or 4.2 export through FUSE')
    .description(
      'Mounts an NFSv4.1 or 4.2 export through FUSE. It returns once the mount is usable, and leaves a daemon behind that exits on umount. As mount.nfs41 it serves mount -t nfs41 and fstab, where a line needs the option _netdev. The exit status is 0 for a usable mount, 1 for a mistake in the command, and 32 for a mount that failed.',
    )
    .usage('[-o OPTIONS] [--foreground] [-sfnv] SERVER:/EXPORT MOUNTPOINT')
    .argument('[SERVER:/EXPORT]', 'what to mount, also as nfs://SERVER:PORT/EXPORT; IPv6 goes in brackets')
    .argument(
      '[MOUNTPOINT]',
      'the directory to mount it on, or /dev/fd/N for a descriptor that is mounted already',
    )
    .option('-o, --options <OPTIONS>', 'mount options, separated by commas; may be repeated', collect)
    .option('--foreground', 'be the daemon: log to standard error, and unmount on Ctrl-C')
    .option('--settings <FILE>', 'take SERVER:/EXPORT and options from the WHAT= and OPTIONS= lines of FILE')
    .option('-r, --read-only', 'the same as -o ro')
    .option('-w, --rw', 'the same as -o rw')
    .option('-s, --sloppy', 'ignore unknown and tuning options, but none that asks for protection')
    .option(
      '-f, --fake',
      'check the arguments and print the settings that would be in effect, but do not mount',
    )
    .option('-n, --no-mtab', 'without effect: /etc/mtab is never written')
    .option('-v, --verbose', 'show each step and each COMPOUND for as long as the command runs')
    .addOption(new Option('--helper').hideHelp())
    .addOption(new Option('--flush-all').hideHelp())
    .addOption(new Option('-t, --types <TYPE>').hideHelp())
    .addOption(new Option('-N, --namespace <NAMESPACE>').hideHelp())
    .version(packageVersion(), '-V, --version', 'show the version')
    .helpOption('-h, --help', 'show this help')
    .addHelpText('after', optionHelp)
    .action(run);
  return withExamples(command, [
    ['nfs41-mount nas:/home /mnt', 'Mount, as root or on a directory of your own'],
    [
      'nfs41-mount 127.0.0.1:/export /mnt -o port=20490,retry=0',
      'Use another port, and fail at once if it is closed',
    ],
    ["nfs41-mount '[fd00::1]:/data' /data -o sec=krb5p,nconnect=4", 'IPv6, Kerberos and four connections'],
    ['nfs41-mount -o uid=1026,gid=100 nas:/home ~/nas', 'Be user 1026 to the server'],
    ['nfs41-mount --foreground -v nas:/home /mnt', 'Watch every call'],
    ['umount /mnt', 'Unmount; without root, fusermount3 -u /mnt'],
  ]);
}

function collect(value: string, earlier: readonly string[] = []): readonly string[] {
  return [...earlier, value];
}

async function run(first: string | undefined, second: string | undefined, flags: Flags): Promise<void> {
  const log = streamLog('nfs41-mount', 'info');
  if (flags.flushAll) return (await import('../shutdown/flush-all.ts')).flushAll(systemClock, log);
  const optionText = [
    ...(flags.options ?? []),
    flags.rw && 'rw',
    flags.readOnly && 'ro',
    flags.sloppy && 'sloppy',
  ]
    .filter(Boolean)
    .join(',');
  if (isRemount(optionText))
    return (await import('./remount.ts')).remount(second ?? first ?? '', optionText, flags.fake ?? false);
  const request = requestOf(
    [first, second].filter((word) => word !== undefined),
    flags,
    optionText,
  );
  for (const warning of request.warnings) log.warning(warning);
  const inFstab = fstabOptions(request.source.text, request.mountPoint);
  if (inFstab !== undefined && wouldStallBoot(inFstab)) {
    log.warning(
      `the fstab line for ${request.mountPoint} lacks _netdev, so a boot would stall on it before the network is up; add _netdev`,
    );
  }
  if (flags.helper && lacksFlushUnit()) {
    log.warning(
      `${FLUSH_UNIT} is not installed, so a shutdown could lose unflushed data; run nfs41ctl setup`,
    );
  }
  if (flags.fake) {
    const { source, mountPoint, options, optionText, descriptor } = request;
    log.info(`would mount ${source.text} on ${mountPoint} with ${optionText || 'the default options'}`);
    process.stdout.write(`${oneLine(effectiveOptions(options, optionText, descriptor !== undefined))}\n`);
  } else if (flags.foreground) {
    await (await import('./keeping.ts')).runInForeground(request);
  } else {
    process.exitCode = await launchDaemon(request);
  }
}

function requestOf(words: readonly string[], flags: Flags, optionText: string): MountRequest {
  if (flags.namespace !== undefined) {
    throw new UsageError(
      '-N is refused: the daemon cannot change its namespace',
      'run the command under nsenter',
    );
  }
  const settings = flags.settings === undefined ? undefined : readSettings(flags.settings);
  const [source, mountPoint, surplus] = settings === undefined ? words : [settings.what, ...words];
  if (source === undefined || mountPoint === undefined || surplus !== undefined) {
    throw settings === undefined
      ? new UsageError(
          'an export and a mount point are needed',
          'run nfs41-mount SERVER:/EXPORT MOUNTPOINT, or see --help',
        )
      : new UsageError(
          '--settings takes the mount point alone',
          'run nfs41-mount --settings FILE MOUNTPOINT',
        );
  }
  const isRootsHelper = flags.helper && process.geteuid?.() === 0;
  const options = [
    ...(isRootsHelper ? withheldFromHelper(fstabOptions(source, mountPoint) ?? []) : []),
    settings?.options,
    optionText,
  ];
  return parseRequest(source, mountPoint, options.filter(Boolean).join(','), flags.verbose ?? false);
}
