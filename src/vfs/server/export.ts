// Finds the export's root, and learns what its file system can do.

import { type ByteString, printable } from '../../base/byte-string.ts';
import { RemedyError } from '../../base/errors.ts';
import type { CompoundSender } from '../../client/compound-sender.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { Request } from '../../protocol/operation.ts';
import { GETFH, LOOKUP, PUTFH, PUTROOTFH, READLINK } from '../../protocol/operations/names.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { type FileHandle, FileType, Limit } from '../../protocol/types.ts';
import type { FileSystemSettings } from '../settings.ts';
import { locationsOf, Referred } from './locations.ts';
import { ASK_SUPPORTED, describeVolume, type VolumeInfo } from './volume-info.ts';

export interface ExportInfo {
  readonly rootHandle: FileHandle;
  readonly rootAttributes: Attributes;
  readonly volume: VolumeInfo;
}

const MAX_SYMLINKS = 40;

export async function findExport(
  client: CompoundSender,
  settings: Pick<FileSystemSettings, 'exportPath' | 'rsize' | 'wsize'>,
): Promise<ExportInfo> {
  const path = `/${settings.exportPath.map(printable).join('/')}`;
  const [rootHandle, listed] = await walk(client, settings.exportPath).catch((error: unknown) => {
    throw explain(error, path);
  });
  if (listed.type !== FileType.DIR) {
    throw new RemedyError(
      'ENOTDIR',
      `${path} is not a directory on the server`,
      'mount the directory that holds it',
    );
  }
  const { info, attributes } = await describeVolume(client, client.machine, settings, rootHandle, listed);
  return { rootHandle, rootAttributes: attributes, volume: info };
}

/**
 * Symbolic links on the way are followed within the server's name space, as the kernel client does.
 * At a referral it rejects with Referred.
 */
export async function walk(
  { send, machine: credential }: Pick<CompoundSender, 'send' | 'machine'>,
  path: readonly ByteString[],
): Promise<[FileHandle, Attributes]> {
  const left = [...path];
  const step = async (...reach: Request[]): Promise<[FileHandle, Attributes]> => {
    try {
      return (await send(credential, [...reach, GETFH(), ASK_SUPPORTED])).slice(-2) as [
        FileHandle,
        Attributes,
      ];
    } catch (error) {
      const locations = hasStatus(error, Status.MOVED) && (await locationsOf(send, credential, reach));
      throw locations ? new Referred(locations, left) : error;
    }
  };
  const top = await step(PUTROOTFH());
  const trail: [FileHandle, Attributes][] = [];
  const here = (): [FileHandle, Attributes] => trail.at(-1) ?? top;
  let links = 0;
  for (let name = left.shift(); name !== undefined; name = left.shift()) {
    if (name === '..') trail.pop();
    if (name === '..' || name === '.' || name === '') continue;
    const [handle, attributes] = await step(PUTFH(here()[0]), LOOKUP(name));
    if (attributes.type !== FileType.LNK) {
      trail.push([handle, attributes]);
      continue;
    }
    if (++links > MAX_SYMLINKS) {
      throw new RemedyError(
        'ELOOP',
        "the export's path is a loop of symbolic links",
        'name the directory itself',
      );
    }
    const [, target] = await send(credential, [PUTFH(handle), READLINK()], {
      resultsLimit: Limit.linkText,
    });
    if (target.startsWith('/')) trail.length = 0;
    left.unshift(...(target.split('/') as ByteString[]));
  }
  return here();
}

function explain(error: unknown, path: string): unknown {
  if (hasStatus(error, Status.NOENT, Status.NOTDIR)) {
    return new RemedyError(
      'ENOENT',
      `the server has no export ${path} for this machine`,
      "check the path against the server's exports, or mount SERVER:/ to see them",
    );
  }
  if (hasStatus(error, Status.PERM)) {
    return new RemedyError(
      'EPERM',
      `the server refuses ${path}, as it does when an export wants a privileged source port (below 1024)`,
      'mount as root without noresvport, or export it with "insecure"',
    );
  }
  if (hasStatus(error, Status.ACCESS)) {
    return new RemedyError(
      'EACCES',
      `the server denies access to ${path}`,
      'check that it is exported to this machine, and mount as root without noresvport if the export wants a privileged port',
    );
  }
  if (hasStatus(error, Status.WRONGSEC)) {
    return new RemedyError(
      'EACCES',
      `${path} wants another security flavour`,
      'give the one that it is exported with in sec=',
    );
  }
  if (hasStatus(error, Status.MOVED)) {
    return new RemedyError(
      'EIO',
      `${path} has moved, and the server does not say where to`,
      'mount its new server',
    );
  }
  return error;
}
