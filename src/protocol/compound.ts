// The frame of COMPOUND and CB_COMPOUND (RFC 8881 sections 16.2 and 19.2), in both directions.
import type { ByteString } from '../base/byte-string.ts';
import { XdrError, type XdrReader } from '../xdr/reader.ts';
import { type Encoded, XdrWriter } from '../xdr/writer.ts';
import type { Description, Request } from './operation.ts';
import { ILLEGAL } from './operations/session.ts';
import { NfsError, Status } from './status.ts';
import { Limit } from './types.ts';

export type Direction = 'fore' | 'back';

/** A call's arguments, to which requests can be added while its size allows. */
export class CallWriter {
  private readonly writer = new XdrWriter();
  private readonly setCount: (count: number) => void;
  private count = 0;

  constructor(direction: Direction, tag: ByteString, minorVersion: number) {
    const { writer } = this;
    writer.bytes(tag);
    writer.u32(minorVersion);
    // callback_ident, which sessions do not use.
    if (direction === 'back') writer.u32(0);
    this.setCount = writer.laterU32();
  }

  get length(): number {
    return this.writer.length;
  }

  add(requests: readonly Request[]): this {
    const { writer } = this;
    for (let index = 0; index < requests.length; index++) {
      const { operation, args } = requests[index] as Request;
      writer.u32(operation.code);
      operation.args.write(writer, args);
    }
    this.count += requests.length;
    return this;
  }

  finish(): Encoded {
    this.setCount(this.count);
    return this.writer.finish();
  }
}

export function encodeCall(
  direction: Direction,
  tag: ByteString,
  minorVersion: number,
  requests: readonly Request[],
): Encoded {
  return new CallWriter(direction, tag, minorVersion).add(requests).finish();
}

export interface Reply {
  /** The results of the requests that succeeded, so its length is the index of the one that failed. */
  readonly results: unknown[];
  readonly failure: NfsError | undefined;
}

export function decodeReply(reader: XdrReader, requests: readonly Request[]): Reply {
  const overall = reader.u32();
  reader.skip(reader.length(Limit.opaque));
  const count = reader.length(requests.length);
  const results: unknown[] = [];
  for (let index = 0; index < count; index++) {
    const { operation } = requests[index] as Request;
    const code = reader.u32();
    const status = reader.u32();
    const matches = code === operation.code;
    if (!matches && (code !== ILLEGAL.code || status === Status.OK)) {
      throw new XdrError(`the reply to ${operation.opName} is for operation ${code}`);
    }
    if (status !== Status.OK) {
      // Servers leave the detail out when they fail an operation before running it.
      const detail = matches && reader.remaining > 0 ? operation.failure(status)?.read(reader) : undefined;
      return { results, failure: new NfsError(status, operation.opName, detail) };
    }
    results.push(operation.result.read(reader));
  }
  if (count === requests.length) return { results, failure: undefined };
  if (overall === Status.OK) throw new XdrError(`a reply has ${count} of ${requests.length} results`);
  return { results, failure: new NfsError(overall, requests[count]?.operation.opName) };
}

export interface CallHeader {
  readonly tag: ByteString;
  readonly minorVersion: number;
  /** As the peer gave it: check it against the session's limit before acting on it. */
  readonly count: number;
}

/** Each operation follows as its number and its arguments. */
export function readCallHeader(direction: Direction, reader: XdrReader): CallHeader {
  const tag = reader.bytes(Limit.opaque);
  const minorVersion = reader.u32();
  if (direction === 'back') reader.u32();
  return { tag, minorVersion, count: reader.u32() };
}

export function encodeSuccess<R>(operation: Description<unknown, R>, result: R): Encoded {
  const writer = new XdrWriter();
  writer.u32(operation.code);
  writer.u32(Status.OK);
  operation.result.write(writer, result);
  return writer.finish();
}

/** Without `detail`, a status that carries something gets an empty list, as SETATTR's needs. */
export function encodeFailure(operation: Description, status: number, detail: unknown = []): Encoded {
  const writer = new XdrWriter();
  writer.u32(operation.code);
  writer.u32(status);
  operation.failure(status)?.write(writer, detail);
  return writer.finish();
}

/** `status` is that of the last result. */
export function encodeReply(status: number, tag: ByteString, results: readonly Encoded[]): Encoded {
  const writer = new XdrWriter();
  writer.u32(status);
  writer.bytes(tag);
  writer.u32(results.length);
  for (const result of results) writer.append(result);
  return writer.finish();
}
