// The EXIT STATUS section of each manual.
import { EXIT_MOUNT_FAILED, EXIT_USAGE } from '../usage-error.ts';

type ExitStatus = readonly [status: number, meaning: string];

export const EXIT_STATUSES: Readonly<Record<string, readonly ExitStatus[]>> = {
  'nfs41-mount': [
    [
      0,
      'The mount is usable, or `bg` has left it to the background. With `--foreground`, it ended with all data flushed.',
    ],
    [EXIT_USAGE, 'A mistake in the command, the options or the settings file. Another try will not help.'],
    [
      EXIT_MOUNT_FAILED,
      'The mount failed. With `--foreground`, also: it ended with data that could not be flushed.',
    ],
  ],
  nfs41ctl: [
    [0, 'Success.'],
    [
      1,
      'A mistake in the command, a path that is not on an nfs41 mount, or a request that was refused or failed. For `check`, also a row that failed.',
    ],
  ],
  'nfs41-serve': [
    [0, 'SIGINT, SIGTERM or SIGHUP stopped the server.'],
    [1, 'A mistake in the command, or the server could not start.'],
  ],
  nfs41: [
    [0, 'Success.'],
    [
      1,
      'A mistake in the command, or an operation that failed. An interrupted copy cleans up, and then ends by the signal.',
    ],
  ],
};
