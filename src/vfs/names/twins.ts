// Keeps a file one inode, with one cache, though the server has several handles for it (RFC 8881 section 10.3.4).
import type { Credential } from '../../base/credential.ts';
import { hasErrno } from '../../base/errors.ts';
import { type Attributes, attributeMask } from '../../protocol/attributes.ts';
import { GETATTR, PUTFH } from '../../protocol/operations/names.ts';
import { NfsError } from '../../protocol/status.ts';
import { type FileHandle, FileType } from '../../protocol/types.ts';
import type { Caches } from '../attributes/caches.ts';
import type { Inode } from '../inodes/inode.ts';

const ASK_FILE_ID = GETATTR(attributeMask('fileid'));

/** The inode that a new handle may be of. Its file ID may also have gone to a new file. */
export function possibleTwin(
  { inodes }: Caches,
  { info, server: { key } }: Inode['volume'],
  fileHandle: FileHandle,
  { type, fsid, fileid, timeCreate }: Attributes,
): Inode | undefined {
  if (
    info.uniqueHandles ||
    type !== FileType.REG ||
    fileid === undefined ||
    inodes.withHandle(fileHandle, key)
  )
    return undefined;
  const inode = inodes.twins.withNumber(inodes.numbers.of(fsid, fileid, key));
  if (!inode || typeof inode.removal === 'string') return undefined;
  return timeCreate && inode.btime && timeCreate !== inode.btime ? undefined : inode;
}

/** If its own handle still has that file ID, the file has lived all along, and the new handle is made its twin. */
export async function confirmTwin(
  { inodes }: Caches,
  credential: Credential,
  inode: Inode,
  fileHandle: FileHandle,
  { fileid }: Attributes,
): Promise<void> {
  const outcome = await inode.server.client.trySend(credential, [PUTFH(inode.fileHandle), ASK_FILE_ID]);
  if (!outcome.ok && !(outcome.error instanceof NfsError)) throw outcome.error;
  if (!outcome.ok || outcome.results[1].fileid !== fileid) {
    if (outcome.ok || hasErrno(outcome.error, 'ESTALE')) inodes.twins.retire(inode);
  } else if (inodes.twins.withNumber(inode.ino) === inode && !inodes.withHandle(fileHandle, inode.server.key))
    inodes.twins.add(inode, fileHandle);
}
