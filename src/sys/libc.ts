// The C library's calls that Node lacks, or makes too costly. Each returns -1 and sets errno on failure.
import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import koffi, { type KoffiFunc } from 'koffi';
import { ErrnoError, type ErrnoName } from '../base/errors.ts';

const library = koffi.load(null);

/** Binds a function by its C prototype. */
export function libcFunction<Signature extends (...parameters: never[]) => unknown>(
  prototype: string,
): KoffiFunc<Signature> {
  return library.func(prototype) as unknown as KoffiFunc<Signature>;
}

type ReadOrWrite = (descriptor: number, buffer: Buffer, length: number) => number;

/** Unlike `fs.readSync`, it builds no exception for each EAGAIN. */
export const read = libcFunction<ReadOrWrite>('long read(int, void *, size_t)');
export const write = libcFunction<ReadOrWrite>('long write(int, const void *, size_t)');

/** Of the last foreign call on this thread. */
export function errno(): number {
  return koffi.errno();
}

const ERRNO_NAMES = new Map(
  Object.entries(constants.errno)
    .reverse()
    .map(([name, number]) => [number, name as ErrnoName]),
);

export function errnoName(number: number): ErrnoName {
  return ERRNO_NAMES.get(number) ?? 'EIO';
}

/** The failure of the last foreign call, with a message like strerror's. */
export function lastError(): ErrnoError {
  const number = errno();
  const code = errnoName(number);
  return new ErrnoError(code, getSystemErrorMap().get(-number)?.[1] ?? code);
}

export type Argument = number | bigint | string | Buffer | BigInt64Array | Int32Array;

/** Binds a call that fails by returning -1, and makes it throw instead. */
export function checked<Result extends number | bigint = number>(
  prototype: string,
): (...all: Argument[]) => Result {
  const call = libcFunction<(...all: Argument[]) => Result>(prototype);
  return (...all: Argument[]): Result => {
    const result = call(...all);
    if (result < 0) throw lastError();
    return result;
  };
}

const prctl = libcFunction<(option: number, a: number, b: number, c: number, d: number) => number>(
  'int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)',
);
const PR_SET_IO_FLUSHER = 57;

/**
 * Tells the kernel that freeing memory may depend on this thread, so that its own allocations never
 * wait for write-back. It takes CAP_SYS_RESOURCE and Linux 5.6; the result says whether it worked.
 */
export function becomeIoFlusher(): boolean {
  return prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) === 0;
}
