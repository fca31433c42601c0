// Streams over a file handle. Each has one call out at a time; the cache reads ahead and writes behind.
import { Readable, Writable } from 'node:stream';
import type { CallOptions, ReadStream, ReadStreamOptions, StreamOptions, WriteStream } from './api.ts';
import { integerOf } from './arguments.ts';
import { abortError, outOfRange } from './errors.ts';
import { onAbort } from './waiting.ts';

const HIGH_WATER_MARK = 256 * 1024;

/** What a stream needs of a handle. */
export interface StreamFile {
  readSome(position: bigint | undefined, length: number, options: CallOptions): Promise<Buffer>;
  writev(
    buffers: readonly Buffer[],
    position: bigint | undefined,
    options: CallOptions,
  ): Promise<{ bytesWritten: number }>;
  sync(options: CallOptions): Promise<void>;
  finish(options: CallOptions): Promise<void>;
  close(options: CallOptions): Promise<void>;
}

export type Opener = (options: CallOptions) => Promise<StreamFile>;
type Done = (error?: Error | null) => void;

/** A stream's file, from its opening to its close. */
class Lifetime {
  file: StreamFile | undefined = undefined;
  /** For each call. Destroying the stream ends the one that is out. */
  readonly call: CallOptions;
  private readonly ending = new AbortController();
  private readonly closes: boolean;
  private unwatch = (): void => {};

  constructor(timeout: number | undefined, closes: boolean) {
    this.call = { signal: this.ending.signal, timeout };
    this.closes = closes;
  }

  /** Node runs `_destroy` only after `_construct`, so the stream's `destroy` calls this. */
  interrupt(): void {
    this.ending.abort();
  }

  open(stream: Readable | Writable, opener: Opener, signal: AbortSignal | undefined, done: Done): void {
    const opening = async (): Promise<void> => {
      if (signal?.aborted) throw abortError(signal);
      if (signal) this.unwatch = onAbort(signal, () => stream.destroy(abortError(signal)));
      this.file = await opener(this.call);
    };
    opening().then(
      () => done(),
      (error: Error) => done(stream.destroyed ? undefined : error),
    );
  }

  end(error: Error | null, done: Done): void {
    this.unwatch();
    const closing = this.closes ? this.file?.close({ timeout: this.call.timeout }) : undefined;
    // The program hears of a failure at once, though the server may be silent.
    if (error) closing?.catch(() => {});
    if (error || !closing) done(error);
    else closing.then(() => done(), done);
  }
}

function startOf({ start }: StreamOptions): bigint | undefined {
  return start === undefined ? undefined : BigInt(integerOf(start, 'start', 0, Number.MAX_SAFE_INTEGER));
}

export function readStream(opener: Opener, options: ReadStreamOptions, closes = true): ReadStream {
  const { start = 0, end = Infinity, encoding, highWaterMark = HIGH_WATER_MARK, signal, timeout } = options;
  const first = startOf(options);
  if (end !== Infinity && integerOf(end, 'end', 0, Number.MAX_SAFE_INTEGER) < start)
    throw outOfRange('start', `at most "end" (${end})`, start);
  const lifetime = new Lifetime(timeout, closes);
  const readable = new Readable({
    highWaterMark,
    encoding,
    construct: (done) => lifetime.open(stream, opener, signal, done),
    destroy: (error, done) => lifetime.end(error, done),
    read(size) {
      const length = Math.min(Math.max(size, 1), end - start + 1 - stream.bytesRead);
      const position = first === undefined ? undefined : first + BigInt(stream.bytesRead);
      lifetime.file?.readSome(position, length, lifetime.call).then(
        (chunk) => {
          stream.bytesRead += chunk.length;
          stream.push(chunk.length > 0 ? chunk : null);
        },
        (error: Error) => stream.destroy(error),
      );
    },
  });
  const stream: Readable & { bytesRead: number } = Object.assign(interrupting(readable, lifetime), {
    bytesRead: 0,
  });
  return stream;
}

export function writeStream(opener: Opener, options: StreamOptions, closes = true): WriteStream {
  const { encoding: defaultEncoding, highWaterMark = HIGH_WATER_MARK, signal, timeout } = options;
  const first = startOf(options);
  const lifetime = new Lifetime(timeout, closes);
  const writable = new Writable({
    highWaterMark,
    defaultEncoding,
    construct: (done) => lifetime.open(stream, opener, signal, done),
    destroy: (error, done) => lifetime.end(error, done),
    writev(chunks, done) {
      const position = first === undefined ? undefined : first + BigInt(stream.bytesWritten);
      const buffers = chunks.map(({ chunk }) => chunk as Buffer);
      lifetime.file?.writev(buffers, position, lifetime.call).then(({ bytesWritten }) => {
        stream.bytesWritten += bytesWritten;
        done();
      }, done);
    },
    final: (done) => void lifetime.file?.[closes ? 'finish' : 'sync'](lifetime.call).then(() => done(), done),
  });
  const stream: Writable & { bytesWritten: number } = Object.assign(interrupting(writable, lifetime), {
    bytesWritten: 0,
  });
  return stream;
}

function interrupting<T extends Readable | Writable>(stream: T, lifetime: Lifetime): T {
  const destroy = stream.destroy.bind(stream) as (...all: unknown[]) => T;
  return Object.assign(stream, {
    destroy(...all: unknown[]): T {
      lifetime.interrupt();
      return destroy(...all);
    },
  });
}
