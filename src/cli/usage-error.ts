import { RemedyError } from '../base/errors.ts';

// The exit statuses of mount(8).
export const EXIT_USAGE = 1;
export const EXIT_MOUNT_FAILED = 32;

/** The command was given something that it cannot take, so that trying again is of no use. */
export class UsageError extends RemedyError {
  constructor(cause: string, remedy: string) {
    super('EINVAL', cause, remedy);
  }
}
