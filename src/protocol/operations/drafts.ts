// The operations of draft-eisler-nfsv4-enterprise-apps-01 (sections 2 to 7) and
// draft-mzhang-nfsv4-sequence-id-calibration-01 (section 2.1), under this project's numbers.
import { array, bool, type Codec, nothing, opaque, struct, u32, u64 } from '../../xdr/codec.ts';
import { totalLength } from '../../xdr/writer.ts';
import { type Description, operation } from '../operation.ts';
import { bitmap, Limit, sessionId, stateid } from '../types.ts';
import { firstBytes } from './data.ts';
import { channelAttrs } from './session.ts';

export const INITIALIZE = operation(
  0x4e460001,
  'INITIALIZE',
  struct({
    stateid,
    offset: u64,
    blockSize: u64,
    blockCount: u64,
    reloffPattern: u64,
    reloffBlocknum: u64,
    pattern: opaque(Limit.data),
  }),
  nothing,
  { changes: true },
);

const directions = { stateid, offset: u64, flags: bitmap };

/** large_buffer4. No session admits a 4 GiB element, so lb_big_buffers is always empty. */
const largeBuffer: Codec<readonly Buffer[]> = {
  write(writer, data): void {
    writer.u32(0);
    writer.payload(data);
  },
  read(reader): Buffer[] {
    reader.length(0);
    return [reader.payload(Limit.data)];
  },
};

export const IO_ADVICE = operation(0x4e460002, 'IO_ADVICE', struct({ ...directions, count: u64 }), bitmap);
export const READ_WITH_ADVICE = operation(
  0x4e460003,
  'READ_WITH_ADVICE',
  struct({ ...directions, count: u64 }),
  struct({ eof: bool, flags: bitmap, data: largeBuffer }),
  {
    reads: {
      bytes: ({ count }) => Number(count),
      shortened: (args, bytes) => ({ ...args, count: BigInt(bytes) }),
    },
  },
);
export const WRITE_WITH_ADVICE = operation(
  0x4e460004,
  'WRITE_WITH_ADVICE',
  struct({ stable: u32, ...directions, data: array(largeBuffer, Limit.smallArray) }),
  struct({ count: u64, committed: u32, flags: bitmap }),
  {
    changes: true,
    writes: {
      bytes: ({ data }) => totalLength(data.flat()),
      shortened: (args, bytes) => ({ ...args, data: [firstBytes(args.data.flat(), bytes)] }),
    },
  },
);
export const SET_WORKFLOW_TAG = operation(0x4e460005, 'SET_WORKFLOW_TAG', u64, nothing);

const sessionCtl = struct({ flags: u32, fore: channelAttrs, back: channelAttrs });
export const SESSION_CTL = operation(0x4e460006, 'SESSION_CTL', sessionCtl, sessionCtl, { changes: true });

export const slotQuery = struct({ sessionId, slotid: u32 });
export const slotAnswer = struct({ sessionId, slotid: u32, sequenceid: u32 });

/** By minor version: the draft's own number is ALLOCATE in 4.2. */
export const SEQUENCE_QUERY = {
  1: operation(59, 'SEQUENCE_QUERY', slotQuery, slotAnswer),
  2: operation(0x4e460007, 'SEQUENCE_QUERY', slotQuery, slotAnswer),
} as const;

const DRAFTS: ReadonlySet<Description> = new Set<Description>([
  INITIALIZE,
  IO_ADVICE,
  READ_WITH_ADVICE,
  WRITE_WITH_ADVICE,
  SET_WORKFLOW_TAG,
  SESSION_CTL,
  ...Object.values(SEQUENCE_QUERY),
]);

export function isDraft(operation: Description): boolean {
  return DRAFTS.has(operation);
}
