import type { Credential } from '../../base/credential.ts';
import { attributeMask } from '../../protocol/attributes.ts';
import { GETATTR } from '../../protocol/operations/names.ts';
import type { Caches } from '../attributes/caches.ts';
import { sendAbout } from '../attributes/trust.ts';
import type { Statfs } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';

const BLOCK_SIZE = 4096;
const SPACE = GETATTR(attributeMask('filesAvail', 'filesTotal', 'spaceAvail', 'spaceFree', 'spaceTotal'));

/** Of the file system that holds this inode, since an export can span several. */
export async function statfs(caches: Caches, credential: Credential, inode: Inode): Promise<Statfs> {
  const [, space] = await sendAbout(caches, inode, credential, [SPACE]);
  const blocks = (bytes = 0n): bigint => bytes / BigInt(BLOCK_SIZE);
  return {
    blockSize: BLOCK_SIZE,
    blocks: blocks(space.spaceTotal),
    blocksFree: blocks(space.spaceFree),
    blocksAvailable: blocks(space.spaceAvail),
    files: space.filesTotal ?? 0n,
    filesFree: space.filesAvail ?? 0n,
    nameMax: inode.volume.info.nameMax,
  };
}
