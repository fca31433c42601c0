// Logs with levels, and the writer for standard error.
import { fstatSync } from 'node:fs';
import { oneLine } from '../base/byte-string.ts';
import type { Log, LogLevel } from '../base/log.ts';

/** The severities of RFC 5424 section 6.2.1. */
export const PRIORITY = { error: 3, warning: 4, info: 6, debug: 7 } as const;

export type { LogLevel };

/** Takes a line that has no control character in it. */
export type LogWriter = (level: LogLevel, line: string) => void;

/** A log whose level and writer can change, as they do when a daemon leaves its terminal. */
export class LevelledLog implements Log {
  debug: ((line: string) => void) | undefined;
  /** The level that was set while it ran. It overrides any that a writer filters by. */
  chosen: LogLevel | undefined;
  onChoice: ((level: LogLevel) => void) | undefined;
  #level: LogLevel;
  #writer: LogWriter;

  constructor(level: LogLevel, writer: LogWriter) {
    this.#level = level;
    this.#writer = writer;
    this.redirect(level, writer);
  }

  get level(): LogLevel {
    return this.#level;
  }

  set level(level: LogLevel) {
    this.choose(level);
    this.onChoice?.(level);
    this.info(`the log level is now ${level}`);
  }

  choose(level: LogLevel): void {
    this.chosen = level;
    this.redirect(level, this.#writer);
  }

  redirect(level: LogLevel, writer: LogWriter): void {
    this.#level = level;
    this.#writer = writer;
    this.debug = level === 'debug' ? (line): void => this.#write('debug', line) : undefined;
  }

  readonly error = (line: string): void => this.#write('error', line);
  readonly warning = (line: string): void => this.#write('warning', line);
  readonly info = (line: string): void => this.#write('info', line);

  #write(level: LogLevel, line: string): void {
    if (PRIORITY[level] <= PRIORITY[this.#level]) this.#writer(level, oneLine(line));
  }
}

export function streamLog(name: string, level: LogLevel): Log {
  return new LevelledLog(level, standardErrorWriter(name));
}

/** Under systemd each line starts with its priority (sd-daemon(3)), and the journal adds the name. */
export function standardErrorWriter(name: string): LogWriter {
  const { dev, ino } = fstatSync(2, { bigint: true });
  const toJournal = process.env.JOURNAL_STREAM === `${dev}:${ino}`;
  return (level, line) => {
    const label = level === 'warning' ? `${name}: warning: ` : `${name}: `;
    process.stderr.write(`${toJournal ? `<${PRIORITY[level]}>` : label}${line}\n`);
  };
}
