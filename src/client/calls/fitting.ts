// Fits a COMPOUND to its files: it asks for no attribute that their file system lacks, and uses renewed handles.
import type { Request } from '../../protocol/operation.ts';
import { GETATTR, PUTFH, READDIR } from '../../protocol/operations/names.ts';
import { type Bitmap, type FileHandle, intersection } from '../../protocol/types.ts';
import type { KnownFiles } from '../compound-sender.ts';

/** A mask is mostly a constant, and its file in the same file system as last time. */
const lastNarrowed = new WeakMap<Bitmap, { supported: Bitmap; result: Bitmap | undefined }>();

/** `undefined` if nothing has to go. */
function narrowed(mask: Bitmap, supported: Bitmap | undefined): Bitmap | undefined {
  if (!supported) return undefined;
  const last = lastNarrowed.get(mask);
  if (last?.supported === supported) return last.result;
  const lacksAny = mask.some((word, index) => word & ~(supported[index] ?? 0));
  const result = lacksAny ? intersection(mask, supported) : undefined;
  lastNarrowed.set(mask, { supported, result });
  return result;
}

function fittedOne(request: Request, current: FileHandle, files: KnownFiles): Request {
  const { operation } = request;
  let args: unknown;
  if (operation === PUTFH) args = files.renewedHandle(current);
  else if (operation === GETATTR) args = narrowed(request.args as Bitmap, files.supportedBy(current));
  else if (operation === READDIR) {
    const asked = request.args as { attributes: Bitmap };
    const attributes = narrowed(asked.attributes, files.supportedBy(current));
    args = attributes && { ...asked, attributes };
  }
  return args === undefined ? request : { operation, args, optional: request.optional };
}

/** What a LOOKUP leads to is taken to be in its directory's file system. */
export function fitted(requests: readonly Request[], files: KnownFiles): readonly Request[] {
  let copy: Request[] | undefined;
  let current: FileHandle | undefined;
  for (let index = 0; index < requests.length; index++) {
    const request = requests[index] as Request;
    const { operation } = request;
    if (operation === PUTFH) current = request.args as FileHandle;
    else if (operation !== GETATTR && operation !== READDIR) continue;
    const fitting = current === undefined ? request : fittedOne(request, current, files);
    if (fitting === request) continue;
    copy ??= [...requests];
    copy[index] = fitting;
  }
  return copy ?? requests;
}
