import type { ByteString } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { DataCalls } from '../../client/data/data-calls.ts';
import type { Bitmap } from '../../protocol/types.ts';
import type { ServerState } from './server-state.ts';

export const LARGEST_OFFSET = 0x7fff_ffff_ffff_ffffn;

export interface VolumeInfo {
  readonly supported: Bitmap;
  /** What an exclusive create may set. */
  readonly exclusiveCreate: Bitmap;
  readonly mayHaveAcls: boolean;
  readonly rsize: number;
  readonly wsize: number;
  readonly nameMax: number;
  readonly maxFileSize: bigint;
  readonly caseInsensitive: boolean;
}

/** One of a server's file systems: one `fsid`. */
export class Volume<File> {
  readonly server: ServerState<File>;
  readonly info: VolumeInfo;
  readonly dataCalls: DataCalls;
  /** How many of its inodes are in use. */
  inodeCount = 0;

  constructor(server: ServerState<File>, info: VolumeInfo, dataCalls: DataCalls) {
    this.server = server;
    this.info = info;
    this.dataCalls = dataCalls;
  }

  /** The most data in one READ, and in one WRITE, of the present session. */
  get readSize(): number {
    return Math.min(this.info.rsize, this.server.client.limits.readBytes);
  }

  get writeSize(): number {
    return Math.min(this.info.wsize, this.server.client.limits.writeBytes);
  }

  /** Another file system below this one. It is taken to be alike, and the server refuses what it cannot do. */
  below(): Volume<File> {
    const info = { ...this.info, mayHaveAcls: true, maxFileSize: LARGEST_OFFSET };
    return new Volume(this.server, info, this.dataCalls);
  }

  checkName(name: ByteString): void {
    if (name.length > this.info.nameMax) throw new ErrnoError('ENAMETOOLONG');
  }

  checkSize(size: bigint): void {
    if (size > this.info.maxFileSize) throw new ErrnoError('EFBIG');
  }
}
