// Callback operations (RFC 8881 section 20).
import { array, bool, nothing, struct, u32 } from '../../xdr/codec.ts';
import { attributes } from '../attributes.ts';
import { operation } from '../operation.ts';
import { bitmap, fileHandle, Limit, sessionId, stateid, stateOwner } from '../types.ts';
import { slotAnswer, slotQuery } from './drafts.ts';

export const CB_GETATTR = operation(3, 'CB_GETATTR', struct({ fileHandle, attributes: bitmap }), attributes);
export const CB_RECALL = operation(4, 'CB_RECALL', struct({ stateid, truncate: bool, fileHandle }), nothing, {
  changes: true,
});

/** Bit numbers in CB_RECALL_ANY's mask. */
export const RecallAnyType = { RDATA_DLG: 0, WDATA_DLG: 1, FILE_LAYOUT: 3 } as const;
export const CB_RECALL_ANY = operation(
  8,
  'CB_RECALL_ANY',
  struct({ objectsToKeep: u32, typeMask: bitmap }),
  nothing,
);
export const CB_RECALL_SLOT = operation(10, 'CB_RECALL_SLOT', struct({ targetHighestSlotid: u32 }), nothing);

const slotUse = { sessionId, sequenceid: u32, slotid: u32, highestSlotid: u32 };
const referringCalls = struct({
  sessionId,
  calls: array(struct({ sequenceid: u32, slotid: u32 }), Limit.smallArray),
});
export const CB_SEQUENCE = operation(
  11,
  'CB_SEQUENCE',
  struct({ ...slotUse, cacheThis: bool, referringCallLists: array(referringCalls, 16) }),
  struct({ ...slotUse, targetHighestSlotid: u32 }),
);

export const CB_NOTIFY_LOCK = operation(
  13,
  'CB_NOTIFY_LOCK',
  struct({ fileHandle, owner: stateOwner }),
  nothing,
);
export const CB_ILLEGAL = operation(10044, 'CB_ILLEGAL', nothing, nothing);

/** draft-mzhang-nfsv4-sequence-id-calibration-01 section 2.2, by minor version: 15 is CB_OFFLOAD in 4.2. */
export const CB_SEQUENCE_QUERY = {
  1: operation(15, 'CB_SEQUENCE_QUERY', slotQuery, slotAnswer),
  2: operation(0x4e460001, 'CB_SEQUENCE_QUERY', slotQuery, slotAnswer),
} as const;
