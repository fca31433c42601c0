// Where a byte lies under a files layout (RFC 8881 section 13.4).
import { type FilesDevice, type FilesLayout, LayoutUtil } from './operations/layouts.ts';
import type { FileHandle } from './types.ts';

export interface StripePlace {
  /** An index into the device's `dataServers`. */
  readonly dataServer: number;
  /** Absent where the data server takes the handle that OPEN gave. */
  readonly fileHandle: FileHandle | undefined;
  /** In the data server's file. */
  readonly offset: bigint;
  /** How many bytes follow in the same stripe unit, this one included. */
  readonly length: number;
}

export function stripeUnitOf({ util }: FilesLayout): number {
  return util - (util & LayoutUtil.FLAGS);
}

/** Why `placeOf` could not use them, if so. */
export function stripingFault(layout: FilesLayout, device: FilesDevice): string | undefined {
  const { stripeIndices, dataServers } = device;
  const handles = layout.fileHandles.length;
  if (stripeUnitOf(layout) === 0) return 'its stripe unit is 0';
  if (layout.firstStripeIndex >= stripeIndices.length) return "its first stripe is not one of the device's";
  if (stripeIndices.some((index) => index >= dataServers.length)) return 'a stripe has no data server';
  const fits =
    layout.util & LayoutUtil.DENSE
      ? handles === stripeIndices.length
      : handles <= 1 || handles === dataServers.length;
  return fits ? undefined : `its ${handles} file handles do not match the device`;
}

/** `offset` is not below the layout's `patternOffset`. */
export function placeOf(layout: FilesLayout, { stripeIndices }: FilesDevice, offset: bigint): StripePlace {
  const { fileHandles } = layout;
  const unit = BigInt(stripeUnitOf(layout));
  const stripes = BigInt(stripeIndices.length);
  const relative = offset - layout.patternOffset;
  const within = relative % unit;
  const stripe = Number((relative / unit + BigInt(layout.firstStripeIndex)) % stripes);
  const dataServer = stripeIndices[stripe] as number;
  const length = Number(unit - within);
  if (!(layout.util & LayoutUtil.DENSE)) {
    return { dataServer, fileHandle: fileHandles[fileHandles.length > 1 ? dataServer : 0], offset, length };
  }
  const packed = (relative / (unit * stripes)) * unit + within;
  return { dataServer, fileHandle: fileHandles[stripe], offset: packed, length };
}
