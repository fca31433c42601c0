// Keeps a COMPOUND within the session's sizes (RFC 8881 section 2.10.6.4).
import type { Description, Request } from '../../protocol/operation.ts';
import { READ, WRITE } from '../../protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { GETATTR, GETFH, READDIR } from '../../protocol/operations/names.ts';
import { LOCK, OPEN } from '../../protocol/operations/state.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { Limits } from '../compound-sender.ts';

const SMALL_RESULT = 64;
const LARGER_RESULTS = new Map<Description, number>([
  [GETATTR, 384],
  [GETFH, 140],
  [OPEN, 192],
  [LOCK, 192],
]);

/** A generous guess at the results' size, without the data of a READ or a READDIR. */
export function resultBytes(requests: readonly Request[]): number {
  let bytes = 0;
  for (const { operation } of requests) bytes += LARGER_RESULTS.get(operation) ?? SMALL_RESULT;
  return bytes;
}

function bytesAskedBy({ operation, args }: Request): number {
  if (operation === READ) return (args as { count: number }).count;
  if (operation === READ_WITH_ADVICE) return Number((args as { count: bigint }).count);
  return operation === READDIR ? (args as { maxcount: number }).maxcount : 0;
}

function dataOf({ operation, args }: Request): readonly Buffer[] | undefined {
  if (operation === WRITE) return (args as { data: readonly Buffer[] }).data;
  return operation === WRITE_WITH_ADVICE ? (args as { data: readonly Buffer[][] }).data.flat() : undefined;
}

/** The most data that READs and READDIRs can bring. */
export function bytesAsked(requests: readonly Request[]): number {
  let bytes = 0;
  for (const request of requests) bytes += bytesAskedBy(request);
  return bytes;
}

function firstBytes(parts: readonly Buffer[], length: number): Buffer[] {
  const kept: Buffer[] = [];
  let left = length;
  for (const part of parts) {
    if (left <= 0) break;
    kept.push(part.subarray(0, left));
    left -= part.length;
  }
  return kept;
}

/**
 * For a call that was sized before the session shrank. Its caller sees a short READ or WRITE, which
 * any server may give it.
 */
export function shortened(requests: readonly Request[], limits: Limits): Request[] {
  const written = requests.reduce((sum, request) => sum + totalLength(dataOf(request) ?? []), 0);
  const asked = bytesAsked(requests);
  return requests.map((request) => {
    const { operation } = request;
    const withArgs = (changed: object): Request => ({
      ...request,
      args: { ...(request.args as object), ...changed },
    });
    const whole = dataOf(request);
    if (whole && written > limits.writeBytes) {
      const data = firstBytes(whole, Math.ceil((totalLength(whole) * limits.writeBytes) / written));
      return withArgs({ data: operation === WRITE ? data : [data] });
    }
    if (asked <= limits.readBytes || bytesAskedBy(request) === 0) return request;
    const count = Math.ceil((bytesAskedBy(request) * limits.readBytes) / asked);
    if (operation === READDIR) return withArgs({ maxcount: count });
    return withArgs({ count: operation === READ ? count : BigInt(count) });
  });
}
