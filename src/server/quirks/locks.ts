// Quirks in byte-range locks (RFC 8881 sections 9.1.2, 9.2 and 9.3).
import type { ByteString } from '../../base/byte-string.ts';
import { READ, WRITE } from '../../protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { SETATTR } from '../../protocol/operations/names.ts';
import { LOCK, LOCKU, OPEN, OpenResultFlag } from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import type { Stateid } from '../../protocol/types.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { Context } from '../context.ts';
import { stateOf } from '../operations/io-admission.ts';
import { rangeOf } from '../operations/locks.ts';
import { refuse } from '../refusal.ts';
import type { LockState } from '../state/client.ts';
import { collision, type LockRange } from '../state/lock-ranges.ts';
import { after, around, before, type Quirk } from './quirk.ts';

/** A lock stateid names one lock owner, and a write delegation all of its client's. Others collide with every lock. */
function admit(
  context: Context,
  { stateid, offset }: { stateid: Stateid; offset: bigint },
  length: number | bigint,
  exclusive: boolean,
): void {
  const { server, client, file } = context;
  const range = { start: offset, end: offset + BigInt(length), exclusive };
  const state = client.states.get(context.resolve(stateid).other);
  if (range.end === range.start || state?.revocation || (state?.kind === 'delegation' && state.write)) return;
  for (const lock of server.states.on(file, 'lock')) {
    const isOwn = state?.kind === 'lock' && lock.client === client && lock.owner === state.owner;
    if (!isOwn && collision(lock.ranges, range)) refuse(Status.LOCKED);
  }
}

export const mandatoryLocks = (): Quirk => ({
  wrappers: [
    before(READ, (context, args) => admit(context, args, args.count, false)),
    before(READ_WITH_ADVICE, (context, args) => admit(context, args, args.count, false)),
    before(WRITE, (context, args) => admit(context, args, totalLength(args.data), true)),
    before(WRITE_WITH_ADVICE, (context, args) => admit(context, args, totalLength(args.data.flat()), true)),
    before(SETATTR, (context, { stateid, attributes: { size } }) => {
      if (size === undefined) return;
      const present = context.file.stat().size;
      const [offset, end] = size < present ? [size, present] : [present, size];
      admit(context, { stateid, offset }, end - offset, true);
    }),
  ],
});

export function wholeLocks(): Quirk {
  // The handler merges neighbours, so the ranges are kept here as they were asked for.
  const taken = new WeakMap<LockState, LockRange[]>();
  const overlap = (a: LockRange, b: LockRange): boolean => a.start < b.end && b.start < a.end;
  const locksOf = ({ server, client, file }: Context, owner: ByteString): LockState[] =>
    server.states.on(file, 'lock').filter((lock) => lock.client === client && lock.owner === owner);
  const overlapping = (locks: readonly LockState[], range: LockRange): LockRange[] =>
    locks.flatMap((lock) => taken.get(lock) ?? []).filter((held) => overlap(held, range));
  const forget = (locks: readonly LockState[], range: LockRange): void => {
    for (const lock of locks) taken.set(lock, taken.get(lock)?.filter((held) => !overlap(held, range)) ?? []);
  };
  return {
    wrappers: [
      after(OPEN, (_, result) => ({ ...result, rflags: result.rflags & ~OpenResultFlag.LOCKTYPE_POSIX })),
      around(LOCK, async (context, args, run) => {
        const [range, { locker }] = [rangeOf(args), args];
        const { owner } = locker.kind === 'new' ? locker.owner : stateOf(context, locker.lockStateid, 'lock');
        for (const held of overlapping(locksOf(context, owner), range)) {
          if (held.start !== range.start || held.end !== range.end) refuse(Status.LOCK_RANGE);
          if (held.exclusive !== range.exclusive) refuse(Status.LOCK_NOTSUPP);
        }
        const stateid = await run(args);
        forget(locksOf(context, owner), range);
        taken.get(stateOf(context, stateid, 'lock'))?.push(range);
        return stateid;
      }),
      around(LOCKU, (context, args, run) => {
        const range = rangeOf(args);
        const locks = locksOf(context, stateOf(context, args.stateid, 'lock').owner);
        if (overlapping(locks, range).some((held) => held.start < range.start || held.end > range.end))
          refuse(Status.LOCK_RANGE);
        forget(locks, range);
        return run(args);
      }),
    ],
  };
}
