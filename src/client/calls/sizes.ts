// Keeps a COMPOUND within the session's sizes (RFC 8881 section 2.10.6.4).
import type { Request } from '../../protocol/operation.ts';
import type { Limits } from '../compound-sender.ts';

/** A generous guess at the results' size, without the data of a READ or a READDIR. */
export function resultBytes(requests: readonly Request[]): number {
  let bytes = 0;
  for (let at = 0; at < requests.length; at++) bytes += (requests[at] as Request).operation.resultBytes;
  return bytes;
}

/** The most data that READs and READDIRs can bring. */
export function bytesAsked(requests: readonly Request[]): number {
  let bytes = 0;
  for (let at = 0; at < requests.length; at++) {
    const { operation, args } = requests[at] as Request;
    bytes += operation.reads?.bytes(args) ?? 0;
  }
  return bytes;
}

/**
 * For a call that was sized before the session shrank. Its caller sees a short READ or WRITE, which
 * any server may give it.
 */
export function shortened(requests: readonly Request[], limits: Limits): Request[] {
  const written = requests.reduce(
    (sum, { operation, args }) => sum + (operation.writes?.bytes(args) ?? 0),
    0,
  );
  const asked = bytesAsked(requests);
  return requests.map((request) => {
    const { reads, writes } = request.operation;
    const payload = writes ?? reads;
    const [total, limit] = writes ? [written, limits.writeBytes] : [asked, limits.readBytes];
    if (!payload || total <= limit) return request;
    const share = Math.ceil((payload.bytes(request.args) * limit) / total);
    return { ...request, args: payload.shortened(request.args, share) };
  });
}
