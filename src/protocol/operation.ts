import type { Codec } from '../xdr/codec.ts';

/** The data that an operation moves, of a size that its arguments set. */
export interface Payload<A> {
  bytes(args: A): number;
  /** The same arguments for fewer bytes. */
  shortened(args: A, bytes: number): A;
}

export interface Traits<A> {
  /** Running it twice is not the same as running it once, so its reply must be cached. */
  readonly changes?: boolean | ((args: A) => boolean);
  /** It replaces the current file handle. */
  readonly setsFileHandle?: boolean;
  /** The codec of what follows a failure's status, where anything does. */
  readonly failure?: (status: number) => Codec<unknown> | undefined;
  /** A generous guess at the result's size without its payload, where that is over SMALL_RESULT. */
  readonly resultBytes?: number;
  readonly reads?: Payload<A>;
  readonly writes?: Payload<A>;
}

const SMALL_RESULT = 64;

export interface Description<A = unknown, R = unknown> extends Pick<Traits<A>, 'reads' | 'writes'> {
  readonly code: number;
  readonly opName: string;
  readonly args: Codec<A>;
  readonly result: Codec<R>;
  changes(args: A): boolean;
  readonly setsFileHandle: boolean;
  failure(status: number): Codec<unknown> | undefined;
  readonly resultBytes: number;
}

/** One operation of a COMPOUND, which yields an `R`. */
export interface Request<R = unknown> {
  readonly operation: Description<unknown, R>;
  readonly args: unknown;
  /** Its failure is not the COMPOUND's: see `optional`. */
  readonly optional: boolean;
}

/** Describes an operation; called with arguments, it makes a request. */
export type Operation<A, R> = Description<A, R> & ((args: A) => Request<R>);

export type ArgsOf<O> = O extends Description<infer A, unknown> ? A : never;
export type ResultOf<O> = O extends { readonly result: Codec<infer R> } ? R : never;
export type Results<T extends readonly Request[]> = {
  -readonly [K in keyof T]: T[K] extends Request<infer R> ? R : never;
};

export function operation<A, R>(
  code: number,
  opName: string,
  args: Codec<A>,
  result: Codec<R>,
  traits: Traits<A> = {},
): Operation<A, R> {
  const { changes = false, setsFileHandle = false, failure = (): undefined => undefined } = traits;
  const made: Operation<A, R> = Object.assign(
    (values: A): Request<R> => ({ operation: made, args: values, optional: false }),
    {
      code,
      opName,
      args,
      result,
      changes: typeof changes === 'function' ? changes : (): boolean => changes,
      setsFileHandle,
      failure,
      resultBytes: traits.resultBytes ?? SMALL_RESULT,
      reads: traits.reads,
      writes: traits.writes,
    },
  );
  return made;
}

/** The request's arguments, if it is of that operation. */
export function argsOf<A>(request: Request | undefined, operation: Description<A>): A | undefined {
  return request?.operation === operation ? (request.args as A) : undefined;
}

/**
 * Marks a request that is only nice to have, such as the GETATTR after a change. If it fails, the
 * COMPOUND still succeeds, and yields `undefined` for it and for the optional requests after it.
 */
export function optional<R>(request: Request<R>): Request<R | undefined> {
  return { operation: request.operation, args: request.args, optional: true };
}
