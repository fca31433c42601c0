// Opens, delegations and locks (RFC 8881 sections 9, 10 and 18).
import { array, bool, type Codec, nothing, struct, u32, u64, union, type ValueOf } from '../../xdr/codec.ts';
import { attributes } from '../attributes.ts';
import { operation } from '../operation.ts';
import { Status } from '../status.ts';
import { ace, bitmap, changeInfo, component, Limit, stateid, stateOwner, verifier } from '../types.ts';

export const ShareAccess = { READ: 1, WRITE: 2, BOTH: 3 } as const;
export const ShareDeny = { NONE: 0, READ: 1, WRITE: 2, BOTH: 3 } as const;

/** Delegation wishes, in the upper bits of share_access (section 18.16.3). */
export const Want = {
  MASK: 0xff00,
  NO_PREFERENCE: 0,
  READ_DELEG: 0x100,
  WRITE_DELEG: 0x200,
  ANY_DELEG: 0x300,
  NO_DELEG: 0x400,
  CANCEL: 0x500,
} as const;

export const OpenResultFlag = { LOCKTYPE_POSIX: 0x4, MAY_NOTIFY_LOCK: 0x20 } as const;
export const DelegationType = { NONE: 0, READ: 1, WRITE: 2 } as const;
export const WhyNoDelegation = {
  NOT_WANTED: 0,
  CONTENTION: 1,
  RESOURCE: 2,
  CANCELLED: 7,
} as const;

const createHow = union({
  unchecked: [0, { attributes }],
  guarded: [1, { attributes }],
  exclusive: [2, { verifier }],
  exclusive41: [3, { verifier, attributes }],
});
export type CreateHow = ValueOf<typeof createHow>;

const openClaim = union({
  null: [0, { name: component }],
  previous: [1, { delegationType: u32 }],
  delegateCur: [2, { stateid, name: component }],
  delegatePrev: [3, { name: component }],
  fh: [4, {}],
  delegCurFh: [5, { stateid }],
  delegPrevFh: [6, {}],
});
export type OpenClaim = ValueOf<typeof openClaim>;

/** Two of the reasons carry a promise to signal later. We never ask for it, and never give it. */
const whyNone: Codec<number> = {
  write(writer, why): void {
    writer.u32(why);
    if (why === WhyNoDelegation.CONTENTION || why === WhyNoDelegation.RESOURCE) writer.bool(false);
  },
  read(reader): number {
    const why = reader.u32();
    if (why === WhyNoDelegation.CONTENTION || why === WhyNoDelegation.RESOURCE) reader.bool();
    return why;
  },
};

const spaceLimit = union({ size: [1, { filesize: u64 }], blocks: [2, { blocks: u32, bytesPerBlock: u32 }] });
const openDelegation = union({
  none: [0, {}],
  read: [1, { stateid, recall: bool, permissions: ace }],
  write: [2, { stateid, recall: bool, spaceLimit, permissions: ace }],
  noneExt: [3, { why: whyNone }],
});
export type OpenDelegation = ValueOf<typeof openDelegation>;

const openHow = union({ noCreate: [0, {}], create: [1, { how: createHow }] });
const argsByField = struct({
  seqid: u32,
  shareAccess: u32,
  shareDeny: u32,
  owner: stateOwner,
  how: openHow,
  claim: openClaim,
});
const resultByField = struct({
  stateid,
  changeInfo,
  rflags: u32,
  attrset: bitmap,
  delegation: openDelegation,
});

// Every small file has an OPEN, so the client's direction is spelled out.
const openArgs: typeof argsByField = {
  read: argsByField.read,
  write(writer, { seqid, shareAccess, shareDeny, owner, how, claim }): void {
    writer.u32(seqid);
    writer.u32(shareAccess);
    writer.u32(shareDeny);
    writer.u64(owner.clientid);
    writer.bytes(owner.owner);
    openHow.write(writer, how);
    openClaim.write(writer, claim);
  },
};
const openResult: typeof resultByField = {
  write: resultByField.write,
  read: (reader) => ({
    stateid: stateid.read(reader),
    changeInfo: { atomic: reader.bool(), before: reader.u64(), after: reader.u64() },
    rflags: reader.u32(),
    attrset: bitmap.read(reader),
    delegation: openDelegation.read(reader),
  }),
};

export const OPEN = operation(
  18,
  'OPEN',
  openArgs,
  openResult,
  // An OPEN that creates nothing only joins the open that its first run made.
  { changes: (args) => args.how.kind === 'create', setsFileHandle: true, resultBytes: 192 },
);

const changes = { changes: true };
export const CLOSE = operation(4, 'CLOSE', struct({ seqid: u32, stateid }), stateid, changes);
export const OPEN_DOWNGRADE = operation(
  21,
  'OPEN_DOWNGRADE',
  struct({ stateid, seqid: u32, shareAccess: u32, shareDeny: u32 }),
  stateid,
  changes,
);
export const DELEGRETURN = operation(8, 'DELEGRETURN', stateid, nothing, changes);
export const FREE_STATEID = operation(45, 'FREE_STATEID', stateid, nothing, changes);
export const TEST_STATEID = operation(
  55,
  'TEST_STATEID',
  array(stateid, Limit.smallArray),
  array(u32, Limit.smallArray),
);

export const LockType = { READ: 1, WRITE: 2, READW: 3, WRITEW: 4 } as const;

const lockDenied = struct({ offset: u64, length: u64, lockType: u32, owner: stateOwner });
export type LockDenied = ValueOf<typeof lockDenied>;
const denial = (status: number): Codec<LockDenied> | undefined =>
  status === Status.DENIED ? lockDenied : undefined;

const locker = union({
  existing: [0, { lockStateid: stateid, lockSeqid: u32 }],
  new: [1, { openSeqid: u32, openStateid: stateid, lockSeqid: u32, owner: stateOwner }],
});

export const LOCK = operation(
  12,
  'LOCK',
  struct({ lockType: u32, reclaim: bool, offset: u64, length: u64, locker }),
  stateid,
  { changes: true, failure: denial, resultBytes: 192 },
);
export const LOCKT = operation(
  13,
  'LOCKT',
  struct({ lockType: u32, offset: u64, length: u64, owner: stateOwner }),
  nothing,
  { failure: denial },
);
export const LOCKU = operation(
  14,
  'LOCKU',
  struct({ lockType: u32, seqid: u32, stateid, offset: u64, length: u64 }),
  stateid,
  changes,
);

/** They only give state back, or find what to give back. */
export const CLEAN_UP = [CLOSE, OPEN_DOWNGRADE, LOCKU, DELEGRETURN, TEST_STATEID, FREE_STATEID];
