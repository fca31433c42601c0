import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { PUTFH, READLINK } from '../../protocol/operations/names.ts';
import { Limit } from '../../protocol/types.ts';
import { noticingStale } from '../attributes/attribute-cache.ts';
import type { Mount } from '../calls/mount.ts';
import type { Inode } from '../inodes/inode.ts';

/** Fetches a symbolic link's text into its inode. */
export async function readlink(mount: Mount, credential: Credential, inode: Inode): Promise<ByteString> {
  const call = mount.client.send(credential, [PUTFH(inode.fileHandle), READLINK()], {
    resultsLimit: Limit.linkText,
  });
  [, inode.linkText] = await noticingStale(mount, inode, call);
  return inode.linkText;
}
