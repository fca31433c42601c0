// pNFS: layouts, devices and their callbacks (RFC 8881 chapter 12), and the bodies of the files layout (chapter 13).
import {
  array,
  bool,
  bytes,
  fixedBytes,
  maybe,
  nothing,
  opaque,
  struct,
  u32,
  u64,
  union,
  type ValueOf,
} from '../../xdr/codec.ts';
import { operation } from '../operation.ts';
import { Status } from '../status.ts';
import { bitmap, fileHandle, Limit, stateid, time } from '../types.ts';

export const LayoutType = { FILES: 1 } as const;
export const IoMode = { READ: 1, RW: 2, ANY: 3 } as const;
/** Bit numbers in a mask of device notifications. */
export const DeviceNotice = { CHANGE: 1, DELETE: 2 } as const;
/** nfl_util4: flags in the low six bits, and the stripe unit in the rest. */
export const LayoutUtil = { DENSE: 1, COMMIT_THRU_MDS: 2, FLAGS: 0x3f } as const;

export const LayoutLimit = {
  /** A layout's body, or a device's. */
  body: 64 * 1024,
  segments: 64,
  /** Linux has the same two. */
  stripes: 4096,
  dataServers: 256,
  addresses: 64,
  addressText: 128,
} as const;

export const deviceId = fixedBytes(16);
/** Its type says how to decode it. */
const body = opaque(LayoutLimit.body);
const range = { offset: u64, length: u64 };

/** nfsv4_1_file_layout4. */
export const filesLayout = struct({
  deviceId,
  util: u32,
  firstStripeIndex: u32,
  patternOffset: u64,
  fileHandles: array(fileHandle, LayoutLimit.stripes),
});
export type FilesLayout = ValueOf<typeof filesLayout>;

/** netaddr4. */
const netaddr = struct({ netid: bytes(LayoutLimit.addressText), address: bytes(LayoutLimit.addressText) });
export type Netaddr = ValueOf<typeof netaddr>;

/** nfsv4_1_file_layout_ds_addr4. Each stripe has the index of a data server, which is a list of addresses. */
export const filesDevice = struct({
  stripeIndices: array(u32, LayoutLimit.stripes),
  dataServers: array(array(netaddr, LayoutLimit.addresses), LayoutLimit.dataServers),
});
export type FilesDevice = ValueOf<typeof filesDevice>;

const segment = struct({ ...range, iomode: u32, type: u32, body });
export type LayoutSegment = ValueOf<typeof segment>;

export const GETDEVICEINFO = operation(
  47,
  'GETDEVICEINFO',
  struct({ deviceId, type: u32, maxCount: u32, notifyTypes: bitmap }),
  struct({ type: u32, body, notification: bitmap }),
  { failure: (status) => (status === Status.TOOSMALL ? u32 : undefined) },
);

export const LAYOUTCOMMIT = operation(
  49,
  'LAYOUTCOMMIT',
  struct({
    ...range,
    reclaim: bool,
    stateid,
    lastWriteOffset: maybe(u64),
    timeModify: maybe(time),
    type: u32,
    body,
  }),
  struct({ newSize: maybe(u64) }),
  { changes: true },
);

export const LAYOUTGET = operation(
  50,
  'LAYOUTGET',
  struct({ signalAvailable: bool, type: u32, iomode: u32, ...range, minLength: u64, stateid, maxCount: u32 }),
  struct({ returnOnClose: bool, stateid, segments: array(segment, LayoutLimit.segments) }),
  { changes: true, failure: (status) => (status === Status.LAYOUTTRYLATER ? bool : undefined) },
);

export const LAYOUTRETURN = operation(
  51,
  'LAYOUTRETURN',
  struct({
    reclaim: bool,
    type: u32,
    iomode: u32,
    what: union({ file: [1, { ...range, stateid, body }], fsid: [2, {}], all: [3, {}] }),
  }),
  maybe(stateid),
  { changes: true },
);

export const CB_LAYOUTRECALL = operation(
  5,
  'CB_LAYOUTRECALL',
  struct({
    type: u32,
    iomode: u32,
    changed: bool,
    what: union({
      file: [1, { fileHandle, ...range, stateid }],
      fsid: [2, { fsid: struct({ major: u64, minor: u64 }) }],
      all: [3, {}],
    }),
  }),
  nothing,
  { changes: true },
);

/** The values of a notification, in the order of their bits in its mask. */
export const deviceChanged = struct({ type: u32, deviceId, immediate: bool });
export const deviceDeleted = struct({ type: u32, deviceId });

export const CB_NOTIFY_DEVICEID = operation(
  14,
  'CB_NOTIFY_DEVICEID',
  array(struct({ mask: bitmap, values: opaque(Limit.opaque) }), Limit.smallArray),
  nothing,
);
