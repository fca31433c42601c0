import { constants } from 'node:os';

export type ErrnoName = keyof typeof constants.errno;

/** A failure that a program sees as an errno. It has no stack: ENOENT is an everyday answer. */
export class ErrnoError extends Error {
  readonly code: ErrnoName;

  constructor(code: ErrnoName, message: string = code, options?: ErrorOptions) {
    const depth = Error.stackTraceLimit;
    Error.stackTraceLimit = 0;
    super(message, options);
    Error.stackTraceLimit = depth;
    this.code = code;
  }

  /** The positive number. */
  get errno(): number {
    return constants.errno[this.code];
  }
}

export function hasErrno(error: unknown, code: ErrnoName): boolean {
  return error instanceof ErrnoError && error.code === code;
}

/** A failure that a person can repair. Its message is one line: the cause, then the remedy. */
export class RemedyError extends ErrnoError {
  /** Whether waiting may help, as with a server that is not up yet. `retry` and `bg` go by this. */
  readonly transient: boolean;

  constructor(code: ErrnoName, cause: string, remedy: string, options: { transient?: boolean } = {}) {
    super(code, `${cause}; ${remedy}`);
    this.transient = options.transient ?? false;
  }
}
