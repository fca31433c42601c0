// The call that reads one file ahead. It leaves what a program's own open and read would have left, and no more:
// data under the attributes that came before it, and the rights of the one user who asked.
import type { Credential } from '../../base/credential.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { optional, type ResultOf } from '../../protocol/operation.ts';
import { READ } from '../../protocol/operations/data.ts';
import { type ACCESS, Access, PUTFH } from '../../protocol/operations/names.ts';
import { CLOSE, ShareAccess } from '../../protocol/operations/state.ts';
import { ANONYMOUS_STATEID, CURRENT_STATEID } from '../../protocol/types.ts';
import { rememberAccess, surelyMay } from '../attributes/access.ts';
import { applyAttributes } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { dropData } from '../attributes/trust.ts';
import { stamp } from '../inodes/freshness.ts';
import type { FileState } from '../inodes/inode.ts';
import { ASK_ACCESS, ASK_ATTRIBUTES, THEN_ACCESS, THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { closeLateOpen, deferRelease } from '../state/deferred-releases.ts';
import { acceptDelegation, wantsDelegation } from '../state/delegations.ts';
import { abandonOpen, type Opening, openExisting } from '../state/open-fallbacks.ts';
import { newest, type OpenResult } from '../state/open-request.ts';
import type { ReadTogether } from './read-together.ts';

/** The most operations that one file takes. */
export const OPERATIONS_PER_FILE = 5;

type TakeIn = (attributes: Attributes, access: ResultOf<typeof ACCESS> | undefined, data?: Buffer) => void;

/** Call it before the data is asked for. That is kept only if nothing has happened to the file since. */
function keeper(caches: Caches, state: FileState): (data: Buffer) => void {
  const { inode } = state;
  const { freshness, change } = inode;
  const sent = stamp(caches.clock);
  const generation = inode.kernelPages?.generation ?? 0;
  return (data) => {
    const dropped = (inode.kernelPages?.generation ?? 0) !== generation;
    const quiet = inode.change === change && !freshness.overtook(sent);
    const untouched = !dropped && !freshness.changing && !state.data.unflushed && state.opens.size === 0;
    if (quiet && untouched && data.length <= inode.size) state.data.fill(0n, data);
  };
}

/** Call it before the call is sent. */
function receiver(caches: Caches, credential: Credential, state: FileState): TakeIn {
  const { inode } = state;
  const { change } = inode;
  const sent = stamp(caches.clock);
  const keep = keeper(caches, state);
  return (attributes, access, data) => {
    applyAttributes(caches, inode, attributes, sent);
    rememberAccess(inode, credential, access, sent);
    // A file that is being written may change again within one tick of a coarse change attribute.
    if (data && attributes.change === change) keep(data);
  };
}

function isForgotten(caches: Caches, { inode }: FileState): boolean {
  return caches.inodes.find(inode.node) !== inode;
}

/** Without an open (RFC 8881 section 8.2.3). Says whether the data is now cached. */
export async function readAhead(
  caches: Caches,
  credential: Credential,
  state: FileState,
  count: number,
): Promise<boolean> {
  const { server, fileHandle } = state.inode;
  const takeIn = receiver(caches, credential, state);
  const outcome = await server.client.trySend(credential, [
    PUTFH(fileHandle),
    ASK_ATTRIBUTES,
    ASK_ACCESS,
    ...(count > 0 ? [optional(READ({ stateid: ANONYMOUS_STATEID, offset: 0n, count }))] : []),
  ]);
  if (!outcome.ok || isForgotten(caches, state)) return false;
  const [, attributes, access, read] = outcome.results;
  takeIn(attributes, access, read?.data);
  return count === 0 || !state.data.empty;
}

/** Opens it for the sake of a delegation, and closes it again. Says whether one came. */
export async function openAhead(
  caches: Caches,
  credential: Credential,
  state: FileState,
  count: number,
): Promise<boolean> {
  const { inode } = state;
  const { server, fileHandle } = inode;
  const owner = server.openOwners.take(inode, credential);
  const takeIn = receiver(caches, credential, state);
  const undo = (result: OpenResult | undefined): void =>
    closeLateOpen(server, credential, fileHandle, result, owner);
  const opening: Opening = {
    inode,
    credential,
    owner,
    shareAccess: ShareAccess.READ,
    wantsDelegation: () => wantsDelegation(caches, server, state),
    late: undo,
  };
  const reading = count > 0 ? [optional(READ({ stateid: CURRENT_STATEID, offset: 0n, count }))] : [];
  const call = openExisting(caches, opening, [THEN_ATTRIBUTES, THEN_ACCESS, ...reading]);
  const [opened, attributes, access, read] = await call.catch((error: unknown) => {
    abandonOpen(opening, error);
    throw error;
  });
  server.openOwners.opened(owner, opened.stateid);
  if (!attributes || isForgotten(caches, state)) {
    undo(opened);
    return false;
  }
  takeIn(attributes, access, read?.data);
  // A delegation vouches only for a cache that was right when it began.
  if (inode.freshness.unverified) dropData(caches, inode, 'open_after_write');
  server.lastReleased.set(opened.stateid.other, true);
  deferRelease(state, credential, CLOSE({ seqid: 0, stateid: newest(opened.stateid) }), owner);
  acceptDelegation(caches, state, credential, opened.delegation);
  return state.delegation !== undefined;
}

/** After one of the above that read nothing, and has said that the guess is of use. Says whether it still is. */
export async function readAfter(
  caches: Caches,
  credential: Credential,
  state: FileState,
  first: Promise<boolean>,
  reads: ReadTogether,
  count: number,
): Promise<boolean> {
  const { inode } = state;
  const { change, fileHandle } = inode;
  let keep: ((data: Buffer) => void) | undefined;
  const wanted = first.then((useful) => {
    keep = keeper(caches, state);
    return useful && inode.change === change && surelyMay(caches, inode, credential, Access.READ);
  });
  const data = await reads.read({ fileHandle, count }, wanted);
  if (data && !isForgotten(caches, state)) keep?.(data);
  return !state.data.empty;
}
