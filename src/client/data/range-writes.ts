// Several small WRITEs to one file, and their COMMIT, in one COMPOUND.
import type { Advice } from '../../base/advice.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Request, ResultOf } from '../../protocol/operation.ts';
import { COMMIT, Stable, WRITE } from '../../protocol/operations/data.ts';
import { WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { hasStatus, NfsError, Status } from '../../protocol/status.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { CompoundSender, Priority } from '../compound-sender.ts';
import { flagsOf } from './advice-calls.ts';
import type { DataCalls, IoTarget } from './data-calls.ts';

const MOST_RANGES = 64;
/** PUTFH, the empty WRITE of the draft's form, COMMIT and GETATTR. */
const OTHER_OPERATIONS = 4;
const OTHER_RESULT_BYTES = 1024;
const RESULT_BYTES = 32;
/** They say that the COMPOUND was too much for the server, and nothing about the data. */
const NO_ROOM = [Status.REP_TOO_BIG, Status.REP_TOO_BIG_TO_CACHE, Status.TOO_MANY_OPS, Status.RESOURCE];

export interface RangeWrite {
  readonly offset: bigint;
  readonly data: readonly Buffer[];
  readonly advice: Advice;
}

export interface RangesOutcome {
  /** Those that a COMMIT has to match: none if all of the data is stable. */
  readonly verifiers: readonly string[];
  /** The results of `after`. */
  readonly after: readonly unknown[];
}

/** The server has to cache the reply, too. */
export function mostRanges({ dataMayFollow, limits }: CompoundSender): number {
  if (!dataMayFollow) return 1;
  const { operations, cachedReplyBytes } = limits;
  const replies = Math.floor((cachedReplyBytes - OTHER_RESULT_BYTES) / RESULT_BYTES);
  return Math.min(MOST_RANGES, operations - OTHER_OPERATIONS, replies);
}

/**
 * With `after`, a COMMIT and those optional requests follow. Yields `undefined` if a WRITE was refused
 * or short. The ranges must then be sent singly, so that each gets its own answer.
 */
export async function writeRanges(
  { client, capabilities }: DataCalls,
  target: IoTarget,
  ranges: readonly RangeWrite[],
  priority: Priority,
  after: readonly Request[] | undefined,
): Promise<RangesOutcome | undefined> {
  const advised = ranges.some(({ advice }) => advice !== 0);
  const draft =
    advised && (capabilities.known(WRITE_WITH_ADVICE) ?? (await capabilities.has(WRITE_WITH_ADVICE, target)));
  const stable = Stable.UNSTABLE;
  const requests = (): Request[] => {
    // Each range goes under the lock that covers it.
    const placed = ranges.map(({ offset, data, advice }) => {
      const stateid = target.stateid(true, offset, totalLength(data));
      return { stable, stateid, offset, data, flags: flagsOf(advice) };
    });
    const writes = placed.map((each) =>
      draft ? WRITE_WITH_ADVICE({ ...each, data: [each.data] }) : WRITE(each),
    );
    return [
      PUTFH(target.fileHandle),
      // The draft's reply has no verifier. That of an empty WRITE before it can only be too old, which is safe.
      ...(draft ? placed.slice(0, 1).map((each) => WRITE({ ...each, data: [] })) : []),
      ...writes,
      ...(after ? [COMMIT({ offset: 0n, count: 0 }), ...after] : []),
    ];
  };
  const first = draft ? 2 : 1;
  const end = first + ranges.length;
  const outcome = await client.trySend(target.credential, requests, { priority });
  if (!outcome.ok) {
    if (hasStatus(outcome.error, ...NO_ROOM)) return undefined;
    // A COMMIT that failed is final: a second one might succeed though the data is lost.
    if (outcome.error instanceof NfsError && outcome.results[end - 1] === undefined) return undefined;
    throw outcome.error;
  }
  const written = outcome.results.slice(1, end) as ResultOf<typeof WRITE>[];
  const excess = ranges.map(
    ({ data }, index) => Number(written[first - 1 + index]?.count) - totalLength(data),
  );
  if (excess.some((bytes) => bytes > 0))
    throw new ErrnoError('EIO', 'the server wrote more data than it was sent');
  if (excess.some((bytes) => bytes < 0)) return undefined;
  const verifiers = new Set((draft ? written.slice(0, 1) : written).map(({ verifier }) => verifier));
  const committed = after && verifiers.size === 1 && [...verifiers][0] === outcome.results[end];
  return { verifiers: committed ? [] : [...verifiers], after: outcome.results.slice(end + 1) };
}
