import { type ParsedOptions, parseOptions } from '../options/parse.ts';
import { UsageError } from '../usage-error.ts';
import { parseSource, type Source } from './source.ts';

export interface ExportRequest extends ParsedOptions {
  readonly source: Source;
}

/** A source and its options, each completed by the other: `addr=` gives a server, and a URL a port. */
export function parseExport(sourceText: string, optionText: string): ExportRequest {
  const { options, warnings } = parseOptions(optionText);
  const source = parseSource(sourceText, options.address);
  options.port ??= source.port;
  if (source.port !== undefined && source.port !== options.port) {
    throw new UsageError(`${sourceText} and port=${options.port} name two ports`, 'remove one of them');
  }
  return { source, options, warnings };
}

/** One mount that was asked for, checked as far as can be without touching anything. */
export interface MountRequest extends ExportRequest {
  readonly mountPoint: string;
  /** What `options` was read from. The launcher hands it to the daemon. */
  readonly optionText: string;
  readonly verbose: boolean;
}

export function parseRequest(
  source: string,
  mountPoint: string,
  optionText: string,
  verbose: boolean,
): MountRequest {
  // Node has put U+FFFD in place of such bytes by now, so the name would be another one.
  const garbled = [source, mountPoint].find((text) => text.includes('\ufffd'));
  if (garbled !== undefined) {
    throw new UsageError(
      `${garbled} is not UTF-8`,
      'use a directory with a UTF-8 name, such as the one above it',
    );
  }
  if (mountPoint === '') throw new UsageError('the mount point is empty', 'name a directory');
  const request = { ...parseExport(source, optionText), mountPoint, optionText, verbose };
  const privilege = (['suid', 'dev'] as const).find((name) => request.options[name]);
  if (privilege !== undefined && process.geteuid?.() !== 0) {
    throw new UsageError(`the option ${privilege} needs root`, 'remove it, or mount as root');
  }
  return request;
}
