import type { ByteString } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import { PUTFH, READLINK } from '../protocol/operations/names.ts';
import { Limit } from '../protocol/types.ts';
import { noticingStale } from './attribute-cache.ts';
import type { Mount } from './context.ts';
import type { Inode } from './inode.ts';

/** Fetches a symbolic link's text into its inode. */
export async function readlink(mount: Mount, credential: Credential, inode: Inode): Promise<ByteString> {
  const call = mount.client.send(credential, [PUTFH(inode.fileHandle), READLINK()], {
    resultsLimit: Limit.linkText,
  });
  [, inode.linkText] = await noticingStale(mount, inode, call);
  return inode.linkText;
}
