// The forms of OPEN that some servers refuse, and what stands in for them (RFC 8881 section 18.16.3).
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import { CallTimeout, type Send } from '../../client/compound-sender.ts';
import { type Attributes, attributeMask } from '../../protocol/attributes.ts';
import type { Request, Results } from '../../protocol/operation.ts';
import { GETATTR, GETFH, PUTFH } from '../../protocol/operations/names.ts';
import { CLOSE, type OpenClaim, ShareAccess, Want } from '../../protocol/operations/state.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { CURRENT_STATEID, type FileHandle, type Stateid } from '../../protocol/types.ts';
import { XdrError } from '../../xdr/reader.ts';
import type { Caches } from '../attributes/caches.ts';
import type { Inode } from '../inodes/inode.ts';
import type { OpenOwner } from '../server/open-owners.ts';
import type { OpenForm } from '../server/volume.ts';
import { closeLateOpen } from './deferred-releases.ts';
import { type OpenResult, openRequest, wishOf } from './open-request.ts';

/** What to leave out in each further try. */
export type Fallbacks = readonly (readonly OpenForm[])[];

const TO_OPEN: Fallbacks = [['WANT_NO_DELEG'], ['CLAIM_FH'], ['CLAIM_FH', 'WANT_NO_DELEG']];
const CLAIMS: readonly OpenForm[] = ['CLAIM_DELEG_CUR_FH', 'CLAIM_DELEGATE_CUR'];
const TO_CLAIM: Fallbacks = [['CLAIM_DELEG_CUR_FH'], CLAIMS, ...TO_OPEN.map((more) => [...CLAIMS, ...more])];
const ASK_IDENTITY = GETATTR(attributeMask('fsid', 'fileid'));

export function refusesForm(error: unknown): boolean {
  const { INVAL, NOTSUPP, ATTRNOTSUPP, UNION_NOTSUPP, BADXDR } = Status;
  return hasStatus(error, INVAL, NOTSUPP, ATTRNOTSUPP, UNION_NOTSUPP, BADXDR);
}

/** A form counts as lacking only once an OPEN without it has worked, since INVAL has other causes too. */
export async function withFallbacks<T>(
  { volume }: Inode,
  fallbacks: Fallbacks,
  open: (lacking: ReadonlySet<OpenForm>) => Promise<T>,
): Promise<T> {
  const known = volume.lacking;
  try {
    return await open(known);
  } catch (refusal) {
    if (!refusesForm(refusal)) throw refusal;
    for (const forms of fallbacks.filter((each) => each.some((form) => !known.has(form)))) {
      try {
        const result = await open(new Set([...known, ...forms]));
        volume.lacking = new Set([...volume.lacking, ...forms]);
        return result;
      } catch (error) {
        if (!refusesForm(error)) throw error;
      }
    }
    throw refusal;
  }
}

export interface Opening {
  readonly inode: Inode;
  readonly credential: Credential;
  readonly owner: OpenOwner;
  readonly shareAccess: number;
  /** Asked before each attempt. */
  readonly wantsDelegation?: () => boolean;
  /** The delegation that the open was made under. */
  readonly under?: Stateid | undefined;
  readonly send?: Send;
  /** Hears the result that came after a soft mount gave up. */
  readonly late?: (result: OpenResult | undefined) => void;
}

/** The best claim that needs no name. `undefined` if a claim by name is better, or the only one left. */
export function claimByHandle(lacking: ReadonlySet<OpenForm>, under?: Stateid): OpenClaim | undefined {
  if (under && !lacking.has('CLAIM_DELEG_CUR_FH')) return { kind: 'delegCurFh', stateid: under };
  if (under && !lacking.has('CLAIM_DELEGATE_CUR')) return undefined;
  return lacking.has('CLAIM_FH') ? undefined : { kind: 'fh' };
}

/**
 * A call goes on behind an OPEN that has run, even if the server has lost its state in between. So the
 * delegation of a call that outlasted such a loss may be void, and is marked to go back at once.
 */
export function watchForLostState(server: Inode['server']): (opened: OpenResult) => OpenResult {
  const { epoch } = server;
  return (opened) =>
    server.epoch === epoch || !('recall' in opened.delegation)
      ? opened
      : { ...opened, delegation: { ...opened.delegation, recall: true } };
}

/** Opens a file that exists. The requests in `then` follow the OPEN. */
export function openExisting<const T extends readonly Request[]>(
  caches: Caches,
  opening: Opening,
  then: T,
): Promise<[OpenResult, ...Results<T>]> {
  const { inode, credential, owner, shareAccess, under, late, send = inode.server.client.send } = opening;
  const checked = watchForLostState(inode.server);
  return withFallbacks(inode, under ? TO_CLAIM : TO_OPEN, async (lacking) => {
    const request = (claim: OpenClaim): Request => {
      const wish = wishOf(lacking, opening.wantsDelegation?.() ?? false);
      return openRequest(inode.server, owner.name, shareAccess, claim, wish);
    };
    const options = { late: (results: readonly unknown[]): void => late?.(results[1] as OpenResult) };
    const claim = claimByHandle(lacking, under);
    if (claim) {
      const requests = (): Request[] => [PUTFH(inode.fileHandle), request(claim), ...then];
      const [, opened, ...rest] = await send(credential, requests, options);
      return [checked(opened as OpenResult), ...rest];
    }
    const { place } = inode;
    const claims = under !== undefined && !lacking.has('CLAIM_DELEGATE_CUR');
    if (!place) throw new ErrnoError('ESTALE');
    const { directory, name } = place;
    const byName: OpenClaim = claims ? { kind: 'delegateCur', stateid: under, name } : { kind: 'null', name };
    const requests = (): Request[] => [
      PUTFH(directory.fileHandle),
      request(byName),
      GETFH(),
      ASK_IDENTITY,
      ...then,
    ];
    const [, opened, handle, identity, ...rest] = await send(credential, requests, options).catch(nameIsGone);
    if (isHandleOf(caches, inode, handle as FileHandle, identity as Attributes))
      return [checked(opened as OpenResult), ...rest];
    closeLateOpen(inode.server, credential, handle as FileHandle, opened as OpenResult);
    throw new ErrnoError('ESTALE');
  }) as Promise<[OpenResult, ...Results<T>]>;
}

/** After `openExisting` has failed. An OPEN that a soft mount gave up on may still run, and keeps its owner. */
export function abandonOpen({ inode, credential, owner }: Opening, error: unknown): void {
  const { server } = inode;
  if (error instanceof XdrError) {
    const undo = closeUnreadOpen(server, credential, inode.fileHandle, owner.name, { kind: 'fh' });
    void undo.then((over) => over && server.openOwners.free(owner));
  } else if (!(error instanceof CallTimeout)) server.openOwners.free(owner);
}

/**
 * For an OPEN whose reply could not be decoded. A second one joins it, and gives its stateid to a CLOSE, whatever
 * becomes of the reply. It never rejects, and yields false if that may yet happen.
 */
export async function closeUnreadOpen(
  server: Inode['server'],
  credential: Credential,
  fileHandle: FileHandle,
  owner: ByteString,
  claim: OpenClaim,
): Promise<boolean> {
  const outcome = await server.client.trySend(credential, () => [
    PUTFH(fileHandle),
    openRequest(server, owner, ShareAccess.READ, claim, Want.NO_DELEG),
    CLOSE({ seqid: 0, stateid: CURRENT_STATEID }),
  ]);
  return outcome.ok || !(outcome.error instanceof CallTimeout);
}

/** As `closeUnreadOpen`, for a known file, so that it also works without CLAIM_FH. It never rejects. */
export async function closeOpenOf(
  caches: Caches,
  inode: Inode,
  credential: Credential,
  name: ByteString,
): Promise<void> {
  const owner = { name, ino: inode.ino, index: undefined, other: undefined };
  const opening = { inode, credential, owner, shareAccess: ShareAccess.READ };
  const [opened] = await openExisting(caches, opening, []).catch(() => []);
  if (!opened) return;
  const close = CLOSE({ seqid: 0, stateid: { ...opened.stateid, seqid: 0 } });
  await inode.server.client.trySend(credential, [PUTFH(inode.fileHandle), close]);
}

function nameIsGone(error: unknown): never {
  const replaced = hasStatus(error, Status.NOENT, Status.ISDIR, Status.SYMLINK, Status.WRONG_TYPE);
  throw replaced ? new ErrnoError('ESTALE') : error;
}

/** A file ID alone proves nothing where handles are unique: it may have gone to a new file. */
function isHandleOf(
  { inodes }: Caches,
  inode: Inode,
  handle: FileHandle,
  { fsid, fileid }: Attributes,
): boolean {
  if (inodes.withHandle(handle, inode.server.key) === inode) return true;
  if (inode.volume.info.uniqueHandles || fileid === undefined) return false;
  return inodes.numbers.of(fsid, fileid, inode.server.key) === inode.ino;
}
