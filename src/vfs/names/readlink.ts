import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { READLINK } from '../../protocol/operations/names.ts';
import { Limit } from '../../protocol/types.ts';
import type { Caches } from '../attributes/caches.ts';
import { sendAbout } from '../attributes/trust.ts';
import type { Inode } from '../inodes/inode.ts';

/** Fetches a symbolic link's text into its inode. */
export async function readlink(caches: Caches, credential: Credential, inode: Inode): Promise<ByteString> {
  [, inode.linkText] = await sendAbout(caches, inode, credential, [READLINK()], {
    resultsLimit: Limit.linkText,
  });
  return inode.linkText;
}
