// Holes and copies that the server makes by itself (RFC 7862 section 15). Each yields `undefined` where it cannot.
import { operation, optional, type Request } from '../../protocol/operation.ts';
import { type ALLOCATE, CLONE, COMMIT, COPY, Content, SEEK, Stable } from '../../protocol/operations/data.ts';
import { PUTFH, SAVEFH } from '../../protocol/operations/names.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { type Stateid, stateid } from '../../protocol/types.ts';
import { nothing } from '../../xdr/codec.ts';
import type { SendOptions } from '../compound-sender.ts';
import type { DataCalls, IoTarget } from './data-calls.ts';

const OFFLOAD_CANCEL = operation(66, 'OFFLOAD_CANCEL', stateid, nothing);

/** A synchronous COPY holds its slot in silence, so each is kept short. */
const LONGEST_COPY = 64n << 20n;

export const COMMIT_ALL = COMMIT({ offset: 0n, count: 0 });

export interface Span {
  readonly file: IoTarget;
  readonly offset: bigint;
}

/** `changes` are ALLOCATE or DEALLOCATE. They go in one COMPOUND, and this yields the results of the optional `after`. */
export async function changeSpace(
  { client, capabilities }: DataCalls,
  changes: readonly (typeof ALLOCATE)[],
  { file, offset }: Span,
  length: bigint,
  after: readonly Request[] = [],
  options?: SendOptions,
): Promise<unknown[] | undefined> {
  if (changes.some((change) => capabilities.known(change) === false)) return undefined;
  const outcome = await client.trySend(
    file.credential,
    () => [
      PUTFH(file.fileHandle),
      ...changes.map((change) => change({ stateid: file.stateid(true), offset, length })),
      // Their replies promise no stability, and a later fsync has no write to commit.
      COMMIT_ALL,
      ...after,
    ],
    options,
  );
  if (outcome.ok) {
    for (const change of changes) capabilities.rule(change, true);
    return outcome.results.slice(changes.length + 2);
  }
  // A call that the server could not even decode has no results.
  const failed = changes[Math.max(0, outcome.results.length - 1)];
  if (failed === undefined) throw outcome.error;
  return capabilities.using(failed, () => Promise.reject(outcome.error));
}

export function seek(
  { client, capabilities }: DataCalls,
  { file, offset }: Span,
  what: 'data' | 'hole',
): Promise<{ eof: boolean; offset: bigint } | undefined> {
  const request = (): Request<{ eof: boolean; offset: bigint }> =>
    SEEK({ stateid: file.stateid(false), offset, what: what === 'data' ? Content.DATA : Content.HOLE });
  return capabilities.using(
    SEEK,
    async () => (await client.send(file.credential, () => [PUTFH(file.fileHandle), request()]))[1],
  );
}

/** Stops work that the server took on in the background: we would not hear of its end. */
export async function cancelOffload(
  { client }: DataCalls,
  file: IoTarget,
  callbackId: Stateid,
): Promise<void> {
  await client.send(file.credential, [PUTFH(file.fileHandle), optional(OFFLOAD_CANCEL(callbackId))]);
}

/** Copies the front of a range, which must not be empty, to stable storage. Yields how many bytes. */
export async function copyOnServer(
  calls: DataCalls,
  source: Span,
  target: Span,
  length: bigint,
): Promise<bigint | undefined> {
  const { client, capabilities } = calls;
  const range = (count: bigint): Parameters<typeof CLONE>[0] => ({
    sourceStateid: source.file.stateid(false),
    targetStateid: target.file.stateid(true),
    sourceOffset: source.offset,
    targetOffset: target.offset,
    count,
  });
  const send = async <R>(request: () => Request<R>): Promise<[result: R, verifier: string]> => {
    const [, , , result, verifier] = await client.send(target.file.credential, () => [
      PUTFH(source.file.fileHandle),
      SAVEFH(),
      PUTFH(target.file.fileHandle),
      request(),
      COMMIT_ALL,
    ]);
    return [result, verifier];
  };
  /** The server has the operation, but not for these files or offsets, or not in a COMPOUND this long. */
  const declined = (error: unknown): undefined => {
    if (hasStatus(error, Status.TOO_MANY_OPS)) return undefined;
    if (hasStatus(error, Status.INVAL, Status.XDEV, Status.OFFLOAD_NO_REQS, Status.OFFLOAD_DENIED))
      return undefined;
    throw error;
  };

  if (await capabilities.using(CLONE, () => send(() => CLONE(range(length)))).catch(declined)) return length;

  const count = length < LONGEST_COPY ? length : LONGEST_COPY;
  const copy = (): ReturnType<typeof COPY> =>
    COPY({ ...range(count), consecutive: true, synchronous: true, sourceServers: [] });
  const copied = await capabilities.using(COPY, () => send(copy)).catch(declined);
  if (!copied) return undefined;
  const [{ response }, verifier] = copied;
  if (response.callbackId) {
    capabilities.rule(COPY, false);
    await cancelOffload(calls, target.file, response.callbackId);
    return undefined;
  }
  // A restart between COPY and COMMIT may have lost the data. The caller's own reads and writes repair that.
  const safe = response.committed === Stable.FILE_SYNC || response.verifier === verifier;
  return safe && response.count > 0n && response.count <= count ? response.count : undefined;
}
