export const LOG_LEVELS = ['error', 'warning', 'info', 'debug'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** One line per call. The writer escapes control characters; pass names through `printable`. */
export interface Log {
  error(line: string): void;
  warning(line: string): void;
  info(line: string): void;
  /** Absent unless asked for, so that `log.debug?.(...)` builds no string on a hot path. */
  readonly debug?: (line: string) => void;
}

const ignore = (): void => {};
export const silentLog: Log = { error: ignore, warning: ignore, info: ignore };

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
