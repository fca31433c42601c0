// Which files go by pNFS, and how their commits keep the attributes in step.

import type { IoTarget } from '../../client/data/data-calls.ts';
import { fsidKey } from '../../client/pnfs/layouts.ts';
import { StripedFile, type StripedHost } from '../../client/pnfs/striped-file.ts';
import { type Inode, OpenFile } from '../inodes/inode.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';

/** A file that is smaller than one transfer gains nothing from a layout, and so never pays for one. */
export function mayStripe({ volume, size }: Inode): boolean {
  return volume.server.layouts !== undefined && size >= Math.max(volume.readSize, volume.writeSize);
}

export function stripedFileOf(
  inode: Inode,
  who: IoTarget,
  changing: StripedHost['changing'],
): StripedFile | undefined {
  const { state, volume, fileHandle } = inode;
  const { layouts } = volume.server;
  if (state?.striped || !state || !layouts) return state?.striped;
  if (!mayStripe(inode)) return undefined;
  // Only the last close gives the layout back.
  if (!(who instanceof OpenFile) || !state.opens.has(who)) return undefined;
  const fsid = fsidKey(volume.info.fsid);
  state.striped = new StripedFile(layouts, {
    fileHandle,
    fsid,
    calls: volume.dataCalls,
    thenAttributes: THEN_ATTRIBUTES,
    changing,
  });
  return state.striped;
}

/** Before a truncate, or another change that the server makes to the file's data. */
export function beforeChangeOnServer({ server, fileHandle, state }: Inode): Promise<unknown> | undefined {
  state?.striped?.resizing();
  return server.layouts?.doubts.beforeChange(fileHandle);
}
