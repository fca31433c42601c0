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

/** Runs `read` on what the user gave, so that a lower layer's refusal of it counts as a usage error. */
export function asUsage<T>(read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof RemedyError) || error instanceof UsageError) throw error;
    throw Object.assign(new UsageError('', ''), { message: error.message });
  }
}
