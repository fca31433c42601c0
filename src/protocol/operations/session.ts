// Client IDs and sessions (RFC 8881 sections 18.33 to 18.37, 18.46, 18.50 and 18.51).
import { type ByteString, NO_BYTES } from '../../base/byte-string.ts';
import {
  array,
  bool,
  bytes,
  type Codec,
  maybe,
  nothing,
  struct,
  u32,
  u64,
  union,
  type ValueOf,
} from '../../xdr/codec.ts';
import type { XdrReader } from '../../xdr/reader.ts';
import type { XdrWriter } from '../../xdr/writer.ts';
import { operation } from '../operation.ts';
import { bitmap, Limit, sessionId, shortOpaque, shownTime, verifier } from '../types.ts';

export const ExchangeFlag = {
  SUPP_MOVED_REFER: 0x1,
  SUPP_MOVED_MIGR: 0x2,
  /** draft-eisler-nfsv4-enterprise-apps-01 section 8. */
  SUPP_FENCE_OPS: 0x4,
  BIND_PRINC_STATEID: 0x100,
  USE_NON_PNFS: 0x10000,
  USE_PNFS_MDS: 0x20000,
  USE_PNFS_DS: 0x40000,
  UPD_CONFIRMED_REC_A: 0x40000000,
  CONFIRMED_R: 0x80000000,
} as const;

export const SessionFlag = { PERSIST: 1, CONN_BACK_CHAN: 2, CONN_RDMA: 4 } as const;

/** channel_dir_from_client4; the server answers with one of the first three. */
export const ChannelDirection = { FORE: 1, BACK: 2, BOTH: 3, FORE_OR_BOTH: 3, BACK_OR_BOTH: 7 } as const;

export const SequenceFlag = {
  CB_PATH_DOWN: 0x1,
  CB_GSS_CONTEXTS_EXPIRING: 0x2,
  CB_GSS_CONTEXTS_EXPIRED: 0x4,
  EXPIRED_ALL_STATE_REVOKED: 0x8,
  EXPIRED_SOME_STATE_REVOKED: 0x10,
  ADMIN_STATE_REVOKED: 0x20,
  RECALLABLE_STATE_REVOKED: 0x40,
  LEASE_MOVED: 0x80,
  RESTART_RECLAIM_NEEDED: 0x100,
  CB_PATH_DOWN_SESSION: 0x200,
  BACKCHANNEL_FAULT: 0x400,
} as const;

const protectedOps = { mustEnforce: bitmap, mustAllow: bitmap };
const opaques = array(shortOpaque, Limit.smallArray);
const implementation = maybe(struct({ domain: shortOpaque, name: shortOpaque, date: shownTime }));

export const EXCHANGE_ID = operation(
  42,
  'EXCHANGE_ID',
  struct({
    verifier,
    ownerId: shortOpaque,
    flags: u32,
    stateProtect: union({
      none: [0, {}],
      machCred: [1, protectedOps],
      ssv: [2, { ...protectedOps, hashAlgs: opaques, encrAlgs: opaques, window: u32, numGssHandles: u32 }],
    }),
    implementation,
  }),
  struct({
    clientid: u64,
    sequenceid: u32,
    flags: u32,
    stateProtect: union({ none: [0, {}], machCred: [1, protectedOps] }),
    serverOwner: struct({ minorId: u64, majorId: shortOpaque }),
    serverScope: shortOpaque,
    implementation,
  }),
);

export const channelAttrs = struct({
  headerPadSize: u32,
  maxRequestSize: u32,
  maxResponseSize: u32,
  maxResponseSizeCached: u32,
  maxOperations: u32,
  maxRequests: u32,
  rdmaIrd: maybe(u32),
});
export type ChannelAttrs = ValueOf<typeof channelAttrs>;

const callbackSecurity = array(
  union({
    none: [0, {}],
    sys: [1, { stamp: u32, machineName: bytes(255), uid: u32, gid: u32, gids: array(u32, 16) }],
    gss: [6, { service: u32, handleFromServer: shortOpaque, handleFromClient: shortOpaque }],
  }),
  16,
);

export const CREATE_SESSION = operation(
  43,
  'CREATE_SESSION',
  struct({
    clientid: u64,
    sequenceid: u32,
    flags: u32,
    fore: channelAttrs,
    back: channelAttrs,
    callbackProgram: u32,
    callbackSecurity,
  }),
  struct({ sessionId, sequenceid: u32, flags: u32, fore: channelAttrs, back: channelAttrs }),
);

export const BACKCHANNEL_CTL = operation(
  40,
  'BACKCHANNEL_CTL',
  struct({ callbackProgram: u32, callbackSecurity }),
  nothing,
);

const binding = struct({ sessionId, direction: u32, useRdma: bool });
export const BIND_CONN_TO_SESSION = operation(41, 'BIND_CONN_TO_SESSION', binding, binding);
export const DESTROY_SESSION = operation(44, 'DESTROY_SESSION', sessionId, nothing);
export const DESTROY_CLIENTID = operation(57, 'DESTROY_CLIENTID', u64, nothing);
export const RECLAIM_COMPLETE = operation(58, 'RECLAIM_COMPLETE', struct({ oneFs: bool }), nothing, {
  changes: true,
});

export interface SlotUse {
  sessionId: ByteString;
  sequenceid: number;
  slotid: number;
  highestSlotid: number;
}

export interface SequenceArgs extends SlotUse {
  cacheThis: boolean;
}

export interface SequenceResult extends SlotUse {
  targetHighestSlotid: number;
  statusFlags: number;
}

// Every call has a SEQUENCE, so its codecs are spelled out: `struct` is several times slower.
function writeSlotUse(writer: XdrWriter, value: SlotUse): void {
  writer.fixedBytes(value.sessionId);
  writer.u32(value.sequenceid);
  writer.u32(value.slotid);
  writer.u32(value.highestSlotid);
}

const sequenceArgs: Codec<SequenceArgs> = {
  write(writer: XdrWriter, value: SequenceArgs): void {
    writeSlotUse(writer, value);
    writer.bool(value.cacheThis);
  },
  read: (reader) => ({
    sessionId: reader.fixedBytes(16),
    sequenceid: reader.u32(),
    slotid: reader.u32(),
    highestSlotid: reader.u32(),
    cacheThis: reader.bool(),
  }),
};

let lastSessionId = NO_BYTES;

function readSessionId(reader: XdrReader): ByteString {
  lastSessionId = reader.likelyBytes(16, lastSessionId);
  return lastSessionId;
}

const sequenceResult: Codec<SequenceResult> = {
  write(writer: XdrWriter, value: SequenceResult): void {
    writeSlotUse(writer, value);
    writer.u32(value.targetHighestSlotid);
    writer.u32(value.statusFlags);
  },
  read: (reader) => ({
    sessionId: readSessionId(reader),
    sequenceid: reader.u32(),
    slotid: reader.u32(),
    highestSlotid: reader.u32(),
    targetHighestSlotid: reader.u32(),
    statusFlags: reader.u32(),
  }),
};

export const SEQUENCE = operation(53, 'SEQUENCE', sequenceArgs, sequenceResult);

/** What a server answers to a number that it does not know (RFC 8881 section 18.52). */
export const ILLEGAL = operation(10044, 'ILLEGAL', nothing, nothing);
