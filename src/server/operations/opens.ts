// OPEN and the operations that give state back (RFC 8881 sections 9.7, 10.4 and 18.16).
import { type ByteString, bufferOf } from '../../base/byte-string.ts';
import { type Attributes, attributeMask, attributeNames } from '../../protocol/attributes.ts';
import type { ArgsOf, ResultOf } from '../../protocol/operation.ts';
import {
  CLOSE,
  type CreateHow,
  DELEGRETURN,
  DelegationType,
  FREE_STATEID,
  OPEN,
  OPEN_DOWNGRADE,
  type OpenDelegation,
  OpenResultFlag,
  ShareAccess,
  ShareDeny,
  TEST_STATEID,
  Want,
  WhyNoDelegation,
} from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import { type Bitmap, type ChangeInfo, INVALID_STATEID } from '../../protocol/types.ts';
import { type Context, type Handler, handler } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import { May, may, mayReadData, owns } from '../files/permissions.ts';
import { EXCLUSIVE_CREATE } from '../files/read-attributes.ts';
import { checkSettable, writeAttributes } from '../files/write-attributes.ts';
import { LIMITS } from '../limits.ts';
import { refuse, statusOf } from '../refusal.ts';
import type { DelegationState } from '../state/client.ts';
import { advance, lookUp as lookUpState } from '../state/states.ts';
import { stateOf } from './io-admission.ts';
import { create, lookUp, lookUpIfThere } from './names.ts';

type OpenArgs = ArgsOf<typeof OPEN>;

interface Target {
  readonly changeInfo: ChangeInfo;
  readonly attrset: Bitmap;
  /** The creator gets the access that it asked for, whatever the mode. */
  readonly created: boolean;
  readonly truncates: boolean;
}

/** OPEN4_SHARE_ACCESS_WANT_SIGNAL_DELEG_WHEN_RESRC_AVAIL and WANT_PUSH_DELEG_WHEN_UNCONTENDED. */
const WANT_LATER = 0x30000;
const UNTOUCHED: Target = {
  changeInfo: { atomic: false, before: 0n, after: 0n },
  attrset: [],
  created: false,
  truncates: false,
};
/** It grants nothing, so the client asks ACCESS for each user (section 10.4). */
const NO_PERMISSIONS = { type: 0, flag: 0, accessMask: 0, who: '' as ByteString };

/** The verifier of an exclusive create is kept in the file's times, in whole seconds that any disk can hold. */
export function verifierTimes(verifier: ByteString): [bigint, bigint] {
  const secondsAt = (at: number): bigint => BigInt(bufferOf(verifier).readUInt32BE(at) & 0x7fffffff);
  return [secondsAt(0) * 1_000_000_000n, secondsAt(4) * 1_000_000_000n];
}

function createOrFind(context: Context, name: ByteString, how: CreateHow, existing: Target): Target {
  const { caller, minorVersion } = context;
  const values: Attributes = 'attributes' in how ? { ...how.attributes } : {};
  let attrset = checkSettable(values, minorVersion, 'verifier' in how ? EXCLUSIVE_CREATE : undefined);
  const times = 'verifier' in how ? verifierTimes(how.verifier) : undefined;
  if (times) {
    attrset = attributeMask(...attributeNames(attrset), 'timeAccess', 'timeModify');
    values.timeAccessSet = { kind: 'client', time: times[0] };
    values.timeModifySet = { kind: 'client', time: times[1] };
  }
  const file = lookUpIfThere(context, context.file, name);
  if (!file) {
    const changeInfo = create(context, name, { kind: 'regular' }, values);
    return { ...existing, changeInfo, attrset, created: true };
  }
  context.moveTo(file);
  if (how.kind === 'unchecked') {
    return values.size === 0n ? { ...existing, attrset: attributeMask('size'), truncates: true } : existing;
  }
  const stats = file.stat();
  if (!stats.isFile() || stats.atimeNs !== times?.[0] || stats.mtimeNs !== times[1]) refuse(Status.EXIST);
  return { ...existing, attrset, created: owns(caller, stats) };
}

/** Moves to the file that the claim names. */
function reachTarget(context: Context, { claim, how }: OpenArgs): Target {
  if (claim.kind === 'delegatePrev' || claim.kind === 'delegPrevFh') refuse(Status.NOTSUPP);
  if (how.kind === 'create' && claim.kind !== 'null') refuse(Status.INVAL);
  if (!('name' in claim)) return UNTOUCHED;
  const changeInfo = context.server.changes.unchanged(context.file.requireDirectory());
  const existing = { ...UNTOUCHED, changeInfo };
  if (how.kind === 'create') return createOrFind(context, claim.name, how.how, existing);
  context.moveTo(lookUp(context, context.file, claim.name));
  return existing;
}

function requireOpenAccess({ caller }: Context, file: ExportFile, access: number, wasOpen: boolean): void {
  const stats = file.stat();
  // The owner may have taken the right away since it first opened the file.
  if (wasOpen && owns(caller, stats)) return;
  if (access & ShareAccess.READ && !mayReadData(caller, stats)) refuse(Status.ACCESS);
  if (access & ShareAccess.WRITE && !may(caller, stats, May.WRITE)) refuse(Status.ACCESS);
}

function describe(delegation: DelegationState, recall: boolean): OpenDelegation {
  const common = { stateid: advance(delegation), recall, permissions: NO_PERMISSIONS };
  if (!delegation.write) return { kind: 'read', ...common };
  return { kind: 'write', ...common, spaceLimit: { kind: 'size', filesize: LIMITS.fileSize } };
}

function delegate(context: Context, { claim, shareAccess }: OpenArgs): OpenDelegation {
  const { server, client, file } = context;
  const { session, slot, slotid } = context.sequence;
  const want = shareAccess & Want.MASK;
  const none = (why: number): OpenDelegation => (want ? { kind: 'noneExt', why } : { kind: 'none' });
  const grant = (write: boolean): DelegationState =>
    server.states.add(file, {
      kind: 'delegation',
      client,
      write,
      grantedBy: { sessionId: session.id, slotid, sequenceid: slot.sequenceid },
      knownChange: server.changes.of(file),
    });
  const writes = (shareAccess & ShareAccess.WRITE) !== 0;

  if (claim.kind === 'previous') {
    if (claim.delegationType === DelegationType.NONE) return none(WhyNoDelegation.NOT_WANTED);
    const held = server.states.on(file, 'delegation').find((one) => one.client === client);
    if (held) return describe(held, held.recall !== undefined);
    // A reclaimed delegation is always granted, if only to be flushed and returned (section 10.2.1).
    const write = claim.delegationType === DelegationType.WRITE;
    requireOpenAccess(context, file, write ? ShareAccess.WRITE : ShareAccess.READ, true);
    const recall = server.delegations.whyNone(client, file, write) !== undefined;
    const delegation = grant(write);
    const described = describe(delegation, recall);
    if (recall) server.delegations.recall(delegation);
    return described;
  }
  if (want === Want.CANCEL) return none(WhyNoDelegation.CANCELLED);
  if (want === Want.NO_DELEG || 'stateid' in claim) return none(WhyNoDelegation.NOT_WANTED);
  if (want === (writes ? Want.READ_DELEG : Want.WRITE_DELEG)) return none(WhyNoDelegation.CONTENTION);
  const whyNone = server.delegations.whyNone(client, file, writes);
  return whyNone === undefined ? describe(grant(writes), false) : none(whyNone);
}

function open(context: Context, args: OpenArgs): ResultOf<typeof OPEN> {
  const { server, client, caller } = context;
  const { claim, shareDeny: deny } = args;
  const { owner } = args.owner;
  const access = args.shareAccess & ~(Want.MASK | WANT_LATER);
  if (access < ShareAccess.READ || access > ShareAccess.BOTH || deny > ShareDeny.BOTH) refuse(Status.INVAL);
  if ((args.shareAccess & Want.MASK) > Want.CANCEL) refuse(Status.INVAL);
  const reclaims = claim.kind === 'previous';
  // What a delegation covered may become an open at any time, also in the grace period.
  if (!('stateid' in claim)) server.grace.admit(client, reclaims);
  if (!server.states.hasRoom(client)) refuse(Status.NOSPC);

  const { changeInfo, attrset, created, truncates } = reachTarget(context, args);
  const file = context.file.requireRegular();
  if ('stateid' in claim) stateOf(context, claim.stateid, 'delegation');
  const needed = access | (truncates ? ShareAccess.WRITE : 0);
  if (needed & ShareAccess.WRITE) context.requireWritable();
  if (!created) requireOpenAccess(context, file, needed, reclaims || 'stateid' in claim);

  const opens = server.states.on(file, 'open');
  const known = opens.find((one) => one.client === client && one.owner === owner);
  if (opens.some((other) => other !== known && (other.deny & needed || other.access & deny))) {
    refuse(reclaims ? Status.RECLAIM_CONFLICT : Status.SHARE_DENIED);
  }
  const excludesReaders = (needed & ShareAccess.WRITE) !== 0 || (deny & ShareDeny.READ) !== 0;
  server.delegations.recallConflicting(client, file, excludesReaders);
  // A file that the server's own user cannot open fails here, not at the first READ or WRITE.
  void (access & ShareAccess.WRITE ? file.writer : file.reader);
  if (truncates) context.change(file, () => writeAttributes(caller, file, { size: 0n }));

  const state =
    known ?? server.states.add(file, { kind: 'open', client, owner, access, deny, granted: new Map() });
  state.access |= access;
  state.deny |= deny;
  state.granted.set(caller.uid, (state.granted.get(caller.uid) ?? 0) | access);
  const delegation = delegate(context, args);
  const rflags = OpenResultFlag.LOCKTYPE_POSIX | OpenResultFlag.MAY_NOTIFY_LOCK;
  return { stateid: context.setStateid(advance(state)), changeInfo, rflags, attrset, delegation };
}

/** logr_return_on_close: the layout goes with the client's last open or delegation (section 18.43.3). */
function returnOnClose({ server, client, file }: Context): void {
  const layout = server.settings.striping?.returnOnClose && server.layouts.heldBy(client, file);
  if (layout && [...layout.on.held].every((state) => state === layout || state.client !== client))
    server.states.remove(layout);
}

export const openHandlers: readonly Handler[] = [
  handler(OPEN, open),

  handler(OPEN_DOWNGRADE, (context, { stateid, shareAccess, shareDeny }) => {
    const state = stateOf(context, stateid, 'open');
    const access = shareAccess & ~(Want.MASK | WANT_LATER);
    if (access === 0 || access & ~state.access || shareDeny & ~state.deny) refuse(Status.INVAL);
    state.access = access;
    state.deny = shareDeny;
    for (const [uid, granted] of state.granted) state.granted.set(uid, granted & access);
    return context.setStateid(advance(state));
  }),

  handler(CLOSE, (context, { stateid }) => {
    const { states } = context.server;
    const state = stateOf(context, stateid, 'open');
    // Section 18.2.3 allows this in place of LOCKS_HELD.
    for (const lock of states.locksUnder(state)) states.remove(lock);
    states.remove(state);
    returnOnClose(context);
    return context.setStateid(INVALID_STATEID);
  }),

  handler(DELEGRETURN, (context, stateid) => {
    context.server.states.remove(stateOf(context, stateid, 'delegation'));
    returnOnClose(context);
  }),

  handler(FREE_STATEID, (context, given) => {
    const stateid = context.resolve(given);
    const revoked = context.client.states.get(stateid.other);
    const state = revoked?.revocation ? revoked : lookUpState(context.client, stateid);
    if (!state.revocation && (state.kind !== 'lock' || state.ranges.length > 0)) refuse(Status.LOCKS_HELD);
    // A client that knows all that it has lost can be trusted to reclaim again (section 8.4.3).
    if (state.revocation && context.client.revoked.size === 1 && context.client.reclaimComplete) {
      context.server.grace.record(context.client);
    }
    context.server.states.remove(state);
  }),

  handler(TEST_STATEID, ({ client }, stateids) =>
    stateids.map((stateid) => {
      try {
        lookUpState(client, stateid);
        return Status.OK;
      } catch (error) {
        return statusOf(error) ?? Status.SERVERFAULT;
      }
    }),
  ),
];
