// File data (RFC 8881 sections 18.3, 18.22 and 18.32; RFC 7862 section 15).
import type { ByteString } from '../../base/byte-string.ts';
import { array, bool, type Codec, maybe, nothing, opaque, struct, u32, u64, union } from '../../xdr/codec.ts';
import { totalLength } from '../../xdr/writer.ts';
import { operation } from '../operation.ts';
import { Status } from '../status.ts';
import { bitmap, Limit, type Stateid, shortOpaque, stateid, verifier } from '../types.ts';

/** LAYOUT_SYNC is the enterprise draft's, for pNFS data servers only. */
export const Stable = { UNSTABLE: 0, DATA_SYNC: 1, FILE_SYNC: 2, LAYOUT_SYNC: 3 } as const;

// READ and WRITE are the hot path, so their codecs are spelled out.
const readArgs: Codec<{ stateid: Stateid; offset: bigint; count: number }> = {
  write(writer, value): void {
    stateid.write(writer, value.stateid);
    writer.u64(value.offset);
    writer.u32(value.count);
  },
  read: (reader) => ({ stateid: stateid.read(reader), offset: reader.u64(), count: reader.u32() }),
};

const readResult: Codec<{ eof: boolean; data: Buffer }> = {
  write(writer, value): void {
    writer.bool(value.eof);
    writer.payload([value.data]);
  },
  read: (reader) => ({ eof: reader.bool(), data: reader.payload(Limit.data) }),
};

const writeArgs: Codec<{ stateid: Stateid; offset: bigint; stable: number; data: readonly Buffer[] }> = {
  write(writer, value): void {
    stateid.write(writer, value.stateid);
    writer.u64(value.offset);
    writer.u32(value.stable);
    writer.payload(value.data);
  },
  read: (reader) => ({
    stateid: stateid.read(reader),
    offset: reader.u64(),
    stable: reader.u32(),
    data: [reader.payload(Limit.data)],
  }),
};

const writeResult: Codec<{ count: number; committed: number; verifier: ByteString }> = {
  write(writer, value): void {
    writer.u32(value.count);
    writer.u32(value.committed);
    verifier.write(writer, value.verifier);
  },
  read: (reader) => ({ count: reader.u32(), committed: reader.u32(), verifier: verifier.read(reader) }),
};

export function firstBytes(parts: readonly Buffer[], length: number): Buffer[] {
  const kept: Buffer[] = [];
  let left = length;
  for (const part of parts) {
    if (left <= 0) break;
    kept.push(part.subarray(0, left));
    left -= part.length;
  }
  return kept;
}

const changes = { changes: true };
export const READ = operation(25, 'READ', readArgs, readResult, {
  reads: { bytes: ({ count }) => count, shortened: (args, count) => ({ ...args, count }) },
});
export const WRITE = operation(38, 'WRITE', writeArgs, writeResult, {
  changes: true,
  writes: {
    bytes: ({ data }) => totalLength(data),
    shortened: (args, bytes) => ({ ...args, data: firstBytes(args.data, bytes) }),
  },
});
export const COMMIT = operation(5, 'COMMIT', struct({ offset: u64, count: u32 }), verifier);

const range = struct({ stateid, offset: u64, length: u64 });
export const ALLOCATE = operation(59, 'ALLOCATE', range, nothing, changes);
export const DEALLOCATE = operation(62, 'DEALLOCATE', range, nothing, changes);

export const Content = { DATA: 0, HOLE: 1 } as const;
export const SEEK = operation(
  69,
  'SEEK',
  struct({ stateid, offset: u64, what: u32 }),
  struct({ eof: bool, offset: u64 }),
);

/** IO_ADVISE_type4: bit numbers in the hints' bitmap. */
export const IoAdvise = {
  NORMAL: 0,
  SEQUENTIAL: 1,
  SEQUENTIAL_BACKWARDS: 2,
  RANDOM: 3,
  WILLNEED: 4,
  WILLNEED_OPPORTUNISTIC: 5,
  DONTNEED: 6,
  NOREUSE: 7,
  READ: 8,
  WRITE: 9,
  INIT_PROXIMITY: 10,
} as const;
export const IO_ADVISE = operation(
  63,
  'IO_ADVISE',
  struct({ stateid, offset: u64, count: u64, hints: bitmap }),
  bitmap,
);

const writeResponse = struct({ callbackId: maybe(stateid), count: u64, committed: u32, verifier });
const copyRange = {
  sourceStateid: stateid,
  targetStateid: stateid,
  sourceOffset: u64,
  targetOffset: u64,
  count: u64,
};
const copyRequirements = { consecutive: bool, synchronous: bool };
const netloc = union({
  name: [1, { name: shortOpaque }],
  url: [2, { url: shortOpaque }],
  netaddr: [3, { netid: shortOpaque, address: shortOpaque }],
});

// The source is the saved file handle, and the target the current one.
export const CLONE = operation(71, 'CLONE', struct(copyRange), nothing, changes);
export const COPY = operation(
  60,
  'COPY',
  struct({ ...copyRange, ...copyRequirements, sourceServers: array(netloc, 16) }),
  struct({ response: writeResponse, ...copyRequirements }),
  {
    changes: true,
    failure: (status) => (status === Status.OFFLOAD_NO_REQS ? struct(copyRequirements) : undefined),
  },
);

export const WRITE_SAME = operation(
  70,
  'WRITE_SAME',
  struct({
    stateid,
    stable: u32,
    offset: u64,
    blockSize: u64,
    blockCount: u64,
    reloffBlocknum: u64,
    blockNum: u32,
    reloffPattern: u64,
    pattern: opaque(Limit.data),
  }),
  writeResponse,
  changes,
);
