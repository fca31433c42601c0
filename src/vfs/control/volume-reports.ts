// What `status` says of each of the server's file systems that the mount has entered.
import type { Support } from '../../client/reports/status.ts';
import type { AttributeName } from '../../protocol/attributes.ts';
import { INODE_ATTRIBUTE_NAMES } from '../server/common-requests.ts';
import type { Volume } from '../server/volume.ts';
import { fsidText } from '../server/volume-info.ts';

export interface VolumeStatus {
  /** From the mount point. */
  readonly path: string;
  readonly fsid: string;
  readonly rsize: number;
  readonly wsize: number;
  readonly nameMax: number;
  /** In decimal. */
  readonly maxFileSize: string;
  readonly caseInsensitive: boolean;
  readonly volatileHandles: boolean;
  readonly uniqueHandles: boolean;
  readonly changeGrows: boolean;
  /** Features, attributes as the RFC spells them, and the forms of OPEN that it has refused so far. */
  readonly lacks: readonly string[];
  readonly extensions: Readonly<Record<string, Support>>;
}

const USED: readonly AttributeName[] = [...INODE_ATTRIBUTE_NAMES, 'acl', 'timeAccessSet', 'timeModifySet'];

export function volumeStatus(volume: Volume<unknown>): VolumeStatus {
  const { info } = volume;
  const { nameMax, caseInsensitive, volatileHandles, uniqueHandles, changeGrows, links, symlinks, xattrs } =
    info;
  const features = Object.entries({ links, symlinks, xattrs }).flatMap(([name, has]) => (has ? [] : name));
  const attributes = USED.filter((name) => !volume.has(name));
  return {
    path: volume.path,
    fsid: fsidText(info.fsid),
    rsize: volume.readSize,
    wsize: volume.writeSize,
    nameMax,
    maxFileSize: String(info.maxFileSize),
    caseInsensitive,
    volatileHandles,
    uniqueHandles,
    changeGrows,
    lacks: [
      ...features,
      ...attributes.map((name) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`)),
      ...volume.lacking,
    ],
    extensions: volume.dataCalls.capabilities.report(),
  };
}
