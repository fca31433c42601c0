import type { ByteString } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { DataCalls } from '../../client/data/data-calls.ts';
import { type AttributeName, type Attributes, hasAttribute } from '../../protocol/attributes.ts';
import type { ServerState } from './server-state.ts';
import type { VolumeInfo } from './volume-info.ts';

/** The forms of OPEN that a server has been seen to refuse. Each has a fallback. */
export type OpenForm =
  'CLAIM_FH' | 'CLAIM_DELEG_CUR_FH' | 'CLAIM_DELEGATE_CUR' | 'EXCLUSIVE4_1' | 'WANT_NO_DELEG';

/** One of a server's file systems: one `fsid`. */
export class Volume<File> {
  readonly server: ServerState<File>;
  readonly info: VolumeInfo;
  readonly dataCalls: DataCalls;
  /** How many of its inodes are in use. */
  inodeCount = 0;
  lacking: ReadonlySet<OpenForm> = new Set();
  /** Where it was entered, from the mount point. */
  path = '.';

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

  has(attribute: AttributeName): boolean {
    return hasAttribute(this.info.supported, attribute);
  }

  /** As with Linux's client, setting what the file system does not keep does nothing. */
  settable(attributes: Attributes): Attributes {
    return Object.fromEntries(Object.entries(attributes).filter(([name]) => this.has(name as AttributeName)));
  }

  checkName(name: ByteString): void {
    if (name.length > this.info.nameMax) throw new ErrnoError('ENAMETOOLONG');
  }

  checkSize(size: bigint): void {
    if (size > this.info.maxFileSize) throw new ErrnoError('EFBIG');
  }
}
