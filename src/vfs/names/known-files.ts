// What the client needs to know of a file handle, and the way to a new one when it expires (RFC 8881 section 4.2.3).
import type { Credential } from '../../base/credential.ts';
import type { KnownFiles, Send } from '../../client/compound-sender.ts';
import { type Attributes, attributeMask } from '../../protocol/attributes.ts';
import { optional } from '../../protocol/operation.ts';
import { GETATTR, GETFH, LOOKUP, PUTFH } from '../../protocol/operations/names.ts';
import { NfsError } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { Caches } from '../attributes/caches.ts';
import { formatOf, type Inode } from '../inodes/inode.ts';
import { walk } from '../server/export.ts';
import { knownChild } from './lookup.ts';

const ASK_CHANGE = GETATTR(attributeMask('change'));
const ASK_IDENTITY = GETATTR(attributeMask('type', 'change', 'size', 'fsid', 'fileid', 'timeCreate'));

export function knownFiles(caches: Caches, { key }: Inode['server']): KnownFiles {
  const { inodes } = caches;
  return {
    renewedHandle(fileHandle: FileHandle): FileHandle | undefined {
      const inode = inodes.renewed.any ? inodes.withHandle(fileHandle, key) : undefined;
      return inode && inodes.renewed.of(inode);
    },
    supportedBy: (fileHandle) => inodes.withHandle(fileHandle, key)?.volume.info.supported,
    pathOf: (fileHandle) => inodes.withHandle(fileHandle, key)?.path,
    async renew(fileHandle: FileHandle, send: Send, credential: Credential): Promise<void> {
      const inode = inodes.withHandle(fileHandle, key);
      try {
        const handle = inode && (await findAgain(caches, inode, send, credential));
        if (!handle || !inodes.find(inode.node)) return;
        inodes.renewed.set(inode, handle);
        inodes.journal?.inode(inode);
      } catch (error) {
        if (!(error instanceof NfsError)) throw error;
      }
    },
  };
}

/** An expired directory on the way is renewed by the client in its turn. */
async function findAgain(
  caches: Caches,
  inode: Inode,
  send: Send,
  credential: Credential,
): Promise<FileHandle | undefined> {
  const { inodes, settings } = caches;
  const path = inode === inodes.root ? settings.exportPath : inodes.junctions.paths.get(inode);
  if (path) return (await walk({ send, machine: inode.server.client.machine }, path))[0];
  const { place } = inode;
  if (place?.directory.server !== inode.server) return undefined;
  const { directory: parent, name } = place;
  if (parent.lineage().at(-1) !== inodes.root) return undefined;
  const listedAt = knownChild(caches, parent, name) === inode ? parent.change : undefined;
  const [, , handle, found, , directory] = await send(credential, [
    PUTFH(parent.fileHandle),
    LOOKUP(name),
    GETFH(),
    ASK_IDENTITY,
    optional(PUTFH(parent.fileHandle)),
    optional(ASK_CHANGE),
  ]);
  const other = inodes.withHandle(handle, inode.server.key);
  // Two inodes for one file would each have a cache. One that nobody has open gives way.
  if (other && other !== inode && inode.isRegular && !inode.state?.opens.size) return undefined;
  const nameStayed = listedAt !== undefined && directory?.change === listedAt;
  return isSameFile(caches, inode, found, nameStayed) ? handle : undefined;
}

/** Writing to a file that has taken this one's name would be worse than ESTALE. */
function isSameFile({ inodes }: Caches, inode: Inode, found: Attributes, nameStayed: boolean): boolean {
  const { type, fsid, fileid, timeCreate, change, size } = found;
  if (formatOf(type) !== inode.format) return false;
  if (timeCreate && inode.btime && timeCreate !== inode.btime) return false;
  if (fileid !== undefined && inodes.numbers.of(fsid, fileid, inode.server.key) !== inode.ino) return false;
  // A file ID alone may have gone to a new file.
  if (fileid !== undefined && timeCreate && inode.btime) return true;
  return inode.isDirectory || nameStayed || (change === inode.change && size === inode.size);
}
