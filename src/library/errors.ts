// Failures in the form that node:fs gives them.
import { getSystemErrorMap, inspect } from 'node:util';
import { oneLine } from '../base/byte-string.ts';
import { ErrnoError } from '../base/errors.ts';
import { NfsError } from '../protocol/status.ts';

/** What an error says of the call that failed. */
export interface Subject {
  readonly syscall: string;
  readonly path?: string | undefined;
  readonly dest?: string | undefined;
}

const DESCRIPTIONS = new Map([
  ['ESTALE', 'stale file handle'],
  ['EDQUOT', 'disk quota exceeded'],
  ...getSystemErrorMap().values(),
]);

/** An ErrnoError becomes Node's kind, and any other stays as it is. */
export function systemError(error: unknown, { syscall, path, dest }: Subject): unknown {
  if (!(error instanceof ErrnoError)) return error;
  const { code, errno, message } = error;
  const refused = error instanceof NfsError;
  // EIO stands for many statuses, so there the server's own is the only clue.
  const said = message !== code && (!refused || code === 'EIO');
  const names = [path, dest].flatMap((name) => (name === undefined ? [] : ` '${oneLine(name)}'`)).join(' ->');
  const text = `${code}: ${said ? message : (DESCRIPTIONS.get(code) ?? code)}, ${syscall}${names}`;
  const fields = { errno: -errno, code, syscall, ...(path !== undefined && { path }) };
  return Object.assign(new Error(text), fields, dest !== undefined && { dest });
}

export function abortError(signal: AbortSignal): Error {
  const error = new Error('The operation was aborted', { cause: signal.reason });
  return Object.assign(error, { name: 'AbortError', code: 'ABORT_ERR' });
}

function complaint(name: string, wanted: string, value: unknown): string {
  return `"${name}" must be ${wanted}. Received ${inspect(value, { depth: 0, maxStringLength: 80 })}`;
}

export function wrongType(name: string, wanted: string, value: unknown): Error {
  return Object.assign(new TypeError(complaint(name, wanted, value)), { code: 'ERR_INVALID_ARG_TYPE' });
}

export function wrongValue(name: string, wanted: string, value: unknown): Error {
  return Object.assign(new TypeError(complaint(name, wanted, value)), { code: 'ERR_INVALID_ARG_VALUE' });
}

export function outOfRange(name: string, wanted: string, value: unknown): Error {
  return Object.assign(new RangeError(complaint(name, wanted, value)), { code: 'ERR_OUT_OF_RANGE' });
}
