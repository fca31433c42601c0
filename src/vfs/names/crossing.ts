// A lookup that leads into another of the server's file systems (RFC 8881 section 7.7).
import type { Credential } from '../../base/credential.ts';
import { DataCalls } from '../../client/data/data-calls.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { type FileHandle, intersection } from '../../protocol/types.ts';
import type { Caches } from '../attributes/caches.ts';
import type { FileState, Inode } from '../inodes/inode.ts';
import { ASK_ATTRIBUTES } from '../server/common-requests.ts';
import { Volume } from '../server/volume.ts';
import { ASK_SUPPORTED, describeVolume } from '../server/volume-info.ts';

/** Both must come from one reply, since a server may have other `fsid`s after a restart. */
export function crosses({ fsid: from }: Attributes, { fsid: to }: Attributes): boolean {
  return from !== undefined && to !== undefined && (from.major !== to.major || from.minor !== to.minor);
}

/** `seen` were asked for as `directory`'s file system has them. Yields them whole, and their file system. */
export async function cross(
  caches: Caches,
  credential: Credential,
  directory: Inode,
  fileHandle: FileHandle,
  seen: Attributes,
): Promise<[Attributes, Volume<FileState>]> {
  const { inodes, settings } = caches;
  const { server } = directory;
  let volume = inodes.withHandle(fileHandle, server.key)?.volume ?? inodes.volumeWith(seen.fsid, server.key);
  if (!volume) {
    const [, listed] = await server.client.send(credential, [PUTFH(fileHandle), ASK_SUPPORTED]);
    const { info, attributes } = await describeVolume(
      server.client,
      credential,
      settings,
      fileHandle,
      listed,
    );
    volume =
      inodes.volumeWith(seen.fsid, server.key) ??
      new Volume(server, info, new DataCalls(server.client, settings));
    return [attributes, volume];
  }
  const wanted = intersection(ASK_ATTRIBUTES.args as readonly number[], volume.info.supported);
  const asked = intersection(wanted, directory.volume.info.supported);
  if (wanted.every((word, index) => word === asked[index])) return [seen, volume];
  const [, attributes] = await server.client.send(credential, [
    PUTFH(fileHandle),
    { ...ASK_ATTRIBUTES, args: wanted },
  ]);
  return [attributes, volume];
}
