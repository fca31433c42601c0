// How the server stripes every file (RFC 8881 sections 13.3 and 13.4). The data servers all keep their stripes
// in the one exported file, so this maps their offsets back. It shares no arithmetic with the client.
import type { ByteString } from '../../base/byte-string.ts';
import {
  type FilesDevice,
  type FilesLayout,
  LayoutUtil,
  type Netaddr,
} from '../../protocol/operations/layouts.ts';
import { Status } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { refuse } from '../refusal.ts';

export interface StripingOptions {
  readonly dataServers: number;
  /** A multiple of 64. */
  readonly stripeUnit?: number | undefined;
  readonly sparse?: boolean | undefined;
  readonly commitThroughMds?: boolean | undefined;
  readonly returnOnClose?: boolean | undefined;
  /** The data server of each stripe. By default each has one, in order. */
  readonly stripeIndices?: readonly number[] | undefined;
  readonly firstStripeIndex?: number | undefined;
  /** The file handles in a sparse layout: one for each data server, one for all, or none but OPEN's. */
  readonly sparseHandles?: 'each' | 'one' | 'none' | undefined;
}

export interface Endpoint {
  /** Numeric. */
  readonly address: string;
  readonly port: number;
}

/** The place in the file of a data server's offset, and how many bytes are left in that stripe unit. */
export type Placement = (offset: bigint) => { readonly offset: bigint; readonly room: number };

/** Begins a data server's handle, before two bytes of index and the metadata server's handle. */
const MARK = 'D';
const SHARED_INDEX = 0xffff;

/** RFC 5665 section 5.2.3. */
function netaddrOf({ address, port }: Endpoint): Netaddr {
  return {
    netid: (address.includes(':') ? 'tcp6' : 'tcp') as ByteString,
    address: `${address}.${port >> 8}.${port & 0xff}` as ByteString,
  };
}

export class Striping {
  readonly commitThroughMds: boolean;
  readonly returnOnClose: boolean;
  /** What the device says of each data server. */
  readonly endpoints: (readonly Endpoint[])[];
  private readonly unit: number;
  private readonly sparse: boolean;
  private readonly stripeIndices: readonly number[];
  private readonly first: number;
  /** What each handle of a layout holds: a stripe if it is dense, and else a data server. */
  private readonly handleIndices: readonly number[];

  constructor(options: StripingOptions) {
    const { dataServers, stripeUnit = 1024 * 1024, sparse = false, sparseHandles = 'each' } = options;
    const servers = Array.from({ length: dataServers }, (_, index) => index);
    this.commitThroughMds = options.commitThroughMds ?? false;
    this.returnOnClose = options.returnOnClose ?? false;
    this.endpoints = servers.map(() => []);
    this.unit = stripeUnit;
    this.sparse = sparse;
    this.stripeIndices = options.stripeIndices ?? servers;
    this.first = options.firstStripeIndex ?? 0;
    this.handleIndices = sparse
      ? { each: servers, one: [SHARED_INDEX], none: [] }[sparseHandles]
      : this.stripeIndices.map((_, stripe) => stripe);
    if (stripeUnit <= 0 || stripeUnit & LayoutUtil.FLAGS)
      throw new RangeError('a stripe unit is a multiple of 64');
    if (this.first >= this.stripeIndices.length || this.stripeIndices.some((index) => index >= dataServers))
      throw new RangeError('a stripe has no data server');
  }

  device(): FilesDevice {
    return {
      stripeIndices: this.stripeIndices,
      dataServers: this.endpoints.map((all) => all.map(netaddrOf)),
    };
  }

  layout(deviceId: ByteString, handle: FileHandle): FilesLayout {
    const flags =
      (this.sparse ? 0 : LayoutUtil.DENSE) | (this.commitThroughMds ? LayoutUtil.COMMIT_THRU_MDS : 0);
    return {
      deviceId,
      util: this.unit + flags,
      firstStripeIndex: this.first,
      patternOffset: 0n,
      fileHandles: this.handleIndices.map(
        (index) => (MARK + String.fromCharCode(index >> 8, index & 0xff) + handle) as FileHandle,
      ),
    };
  }

  /** Refuses a handle that no layout gave for this data server. */
  resolve(dataServer: number, given: FileHandle): { handle: FileHandle; place: Placement } {
    const sparse: Placement = (offset) => this.placeSparse(dataServer, offset);
    if (this.handleIndices.length === 0) return { handle: given, place: sparse };
    const index = (given.charCodeAt(1) << 8) | given.charCodeAt(2);
    const owner = this.sparse ? index : this.stripeIndices[index];
    if (given[0] !== MARK || !this.handleIndices.includes(index)) refuse(Status.BADHANDLE);
    if (owner !== dataServer && owner !== SHARED_INDEX) refuse(Status.BADHANDLE);
    const place: Placement = this.sparse ? sparse : (offset) => this.placeDense(index, offset);
    return { handle: given.slice(3) as FileHandle, place };
  }

  private placeSparse(dataServer: number, offset: bigint): ReturnType<Placement> {
    const unit = BigInt(this.unit);
    const stripe = Number((offset / unit + BigInt(this.first)) % BigInt(this.stripeIndices.length));
    if (this.stripeIndices[stripe] !== dataServer) refuse(Status.PNFS_IO_HOLE);
    return { offset, room: Number(unit - (offset % unit)) };
  }

  private placeDense(stripe: number, offset: bigint): ReturnType<Placement> {
    const unit = BigInt(this.unit);
    const stripes = this.stripeIndices.length;
    const unitInFile = (offset / unit) * BigInt(stripes) + BigInt((stripe - this.first + stripes) % stripes);
    return { offset: unitInFile * unit + (offset % unit), room: Number(unit - (offset % unit)) };
  }
}
