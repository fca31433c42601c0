// Ways to read a reply other than whole.

import { XdrError, type XdrReader } from '../xdr/reader.ts';
import type { Reply } from './compound.ts';
import type { Request } from './operation.ts';
import { READ } from './operations/data.ts';
import { READ_WITH_ADVICE } from './operations/drafts.ts';
import { ILLEGAL, SEQUENCE } from './operations/session.ts';
import { NfsError, Status } from './status.ts';
import { bitmap, Limit } from './types.ts';

/** Reads the results of the first `count` requests, whatever follows them. If it throws, `results` has the sound ones. */
export function readLeading(
  reader: XdrReader,
  requests: readonly Request[],
  count: number,
  results: unknown[] = [],
): Reply {
  const overall = reader.u32();
  reader.opaque(Limit.opaque);
  const present = reader.u32();
  for (let index = 0; index < count; index++) {
    const { operation } = requests[index] as Request;
    if (index === present && overall !== Status.OK) return { results, failure: new NfsError(overall) };
    if (reader.u32() !== operation.code) throw new XdrError(`no result for ${operation.opName}`);
    const status = reader.u32();
    if (status !== Status.OK) return { results, failure: new NfsError(status, operation.opName) };
    results.push(operation.result.read(reader));
  }
  return { results, failure: undefined };
}

export function indexOfRead(requests: readonly Request[], end: number = requests.length): number {
  for (let index = 0; index < end; index++) {
    const { operation } = requests[index] as Request;
    if (operation === READ || operation === READ_WITH_ADVICE) return index;
  }
  return -1;
}

/** Moves to the first byte of the data that the request at `index` read, or throws. */
export function seekData(reader: XdrReader, requests: readonly Request[], index: number): void {
  const { failure } = readLeading(reader, requests, index);
  const { operation } = requests[index] as Request;
  if (failure || reader.u32() !== operation.code || reader.u32() !== Status.OK) {
    throw new XdrError('the reply has no data');
  }
  reader.bool();
  if (operation === READ_WITH_ADVICE) {
    bitmap.read(reader);
    reader.length(0);
  }
  reader.u32();
}

/**
 * Whether a sound reply answers other requests than these. A server whose slot is one ahead takes a
 * new request for a retry, and may answer from its cache (RFC 8881 section 2.10.6.1.3.1).
 */
export function answersAnotherCall(reader: XdrReader, requests: readonly Request[]): boolean {
  try {
    const overall = reader.u32();
    reader.opaque(Limit.opaque);
    const count = reader.u32();
    if (reader.u32() !== SEQUENCE.code || reader.u32() !== Status.OK) return false;
    SEQUENCE.result.read(reader);
    if (count > requests.length || (overall === Status.OK && count < requests.length)) return true;
    for (const { operation } of requests.slice(1, count)) {
      const code = reader.u32();
      if (code !== operation.code) return code !== ILLEGAL.code;
      if (reader.u32() !== Status.OK) return false;
      operation.result.read(reader);
    }
    return false;
  } catch {
    return false;
  }
}
