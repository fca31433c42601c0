// Byte-range locks (RFC 8881 sections 9.1 to 9.6, and 18.10 to 18.12).

import type { ByteString } from '../../base/byte-string.ts';
import type { ArgsOf } from '../../protocol/operation.ts';
import {
  LOCK,
  LOCKT,
  LOCKU,
  type LockDenied,
  LockType,
  ShareAccess,
} from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import { MAX_UINT64 } from '../../protocol/types.ts';
import { type Context, type Handler, handler } from '../context.ts';
import { May, may, mayReadData, owns } from '../files/permissions.ts';
import { refuse } from '../refusal.ts';
import type { HeldFile } from '../state/client.ts';
import { collision, type LockRange, setRange } from '../state/lock-ranges.ts';
import { advance } from '../state/states.ts';
import { stateOf } from './io-admission.ts';

const PAST_THE_END = MAX_UINT64 + 1n;

export function rangeOf({ lockType, offset, length }: Omit<ArgsOf<typeof LOCKT>, 'owner'>): LockRange {
  if (lockType < LockType.READ || lockType > LockType.WRITEW) refuse(Status.INVAL);
  if (length === 0n || (length !== MAX_UINT64 && offset + length > MAX_UINT64)) refuse(Status.INVAL);
  return {
    start: offset,
    end: length === MAX_UINT64 ? PAST_THE_END : offset + length,
    exclusive: lockType === LockType.WRITE || lockType === LockType.WRITEW,
  };
}

function conflictWith(
  { server, client, file }: Context,
  owner: ByteString,
  wanted: LockRange,
): LockDenied | undefined {
  for (const lock of server.states.on(file, 'lock')) {
    const isOwn = lock.client === client && lock.owner === owner;
    const range = isOwn ? undefined : collision(lock.ranges, wanted);
    if (!range) continue;
    return {
      offset: range.start,
      length: range.end === PAST_THE_END ? MAX_UINT64 : range.end - range.start,
      lockType: range.exclusive ? LockType.WRITE : LockType.READ,
      owner: { clientid: lock.client.id, owner: lock.owner },
    };
  }
  return undefined;
}

function addWaiter({ server, client }: Context, on: HeldFile, owner: ByteString): void {
  const others = on.waiters.filter((waiter) => waiter.client !== client || waiter.owner !== owner);
  on.waiters = [...others, { client, owner }].slice(-server.settings.limits.lockWaitersPerFile);
}

export const lockHandlers: readonly Handler[] = [
  handler(LOCK, (context, args) => {
    const { server, client } = context;
    const { locker, reclaim, lockType } = args;
    const file = context.file.requireRegular();
    const range = rangeOf(args);
    const { open, owner } =
      locker.kind === 'new'
        ? { open: stateOf(context, locker.openStateid, 'open'), owner: locker.owner.owner }
        : stateOf(context, locker.lockStateid, 'lock');
    server.grace.admit(client, reclaim);
    // Like knfsd, this gives flock(2) no exception: the kind of lock must suit the open.
    if (!(open.access & (range.exclusive ? ShareAccess.WRITE : ShareAccess.READ))) refuse(Status.OPENMODE);
    server.delegations.recallConflicting(client, file, range.exclusive);
    const conflict = conflictWith(context, owner, range);
    if (conflict) {
      if (reclaim) refuse(Status.RECLAIM_CONFLICT);
      if (lockType >= LockType.READW) addWaiter(context, open.on, owner);
      refuse(Status.DENIED, conflict);
    }
    const own = server.states
      .on(file, 'lock')
      .filter((lock) => lock.client === client && lock.owner === owner);
    let state = own.find((lock) => lock.open === open);
    if (!state && !server.states.hasRoom(client)) refuse(Status.DELAY);
    const downgrades = !range.exclusive && own.some((lock) => collision(lock.ranges, range));
    const ranges = state?.ranges ?? [];
    if (!setRange(ranges, range, range.exclusive, server.settings.limits.rangesPerLockOwner))
      refuse(Status.DELAY);
    // One owner may lock through several opens, and its locks still replace each other.
    for (const lock of own)
      if (lock !== state) setRange(lock.ranges, range, undefined, Number.POSITIVE_INFINITY);
    state ??= server.states.add(file, { kind: 'lock', client, owner, open, ranges });
    if (downgrades) server.states.notifyWaiters(state.on);
    return context.setStateid(advance(state));
  }),

  handler(LOCKT, (context, args) => {
    const { server, client, caller } = context;
    const file = context.file.requireRegular();
    const range = rangeOf(args);
    const stats = file.stat();
    if (!owns(caller, stats) && !mayReadData(caller, stats) && !may(caller, stats, May.WRITE))
      refuse(Status.ACCESS);
    server.grace.requireOver();
    // The holder of a delegation keeps its locks to itself.
    server.delegations.recallConflicting(client, file, range.exclusive);
    const conflict = conflictWith(context, args.owner.owner, range);
    if (conflict) refuse(Status.DENIED, conflict);
  }),

  handler(LOCKU, (context, args) => {
    const { states, settings } = context.server;
    const range = rangeOf(args);
    const state = stateOf(context, args.stateid, 'lock');
    for (const lock of states.on(context.file, 'lock')) {
      if (lock.client !== state.client || lock.owner !== state.owner) continue;
      if (!setRange(lock.ranges, range, undefined, settings.limits.rangesPerLockOwner)) refuse(Status.DELAY);
    }
    states.notifyWaiters(state.on);
    return context.setStateid(advance(state));
  }),
];
