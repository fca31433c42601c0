// open, and the close-to-open check that goes with it (RFC 8881 section 18.16).

import { constants } from 'node:fs';
import { adviceOf } from '../../base/advice.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError, hasErrno } from '../../base/errors.ts';
import { optional, type Request, type ResultOf } from '../../protocol/operation.ts';
import { READ } from '../../protocol/operations/data.ts';
import { Access } from '../../protocol/operations/names.ts';
import { ShareAccess } from '../../protocol/operations/state.ts';
import { CURRENT_STATEID, type Stateid } from '../../protocol/types.ts';
import { rememberAccess, surelyMay, WRITE_RIGHTS } from '../attributes/access.ts';
import { applyAttributes } from '../attributes/attribute-cache.ts';
import { requireAccess, revalidate } from '../attributes/revalidate.ts';
import { dropData, isDelegated, lostItsName, noticingStale } from '../attributes/trust.ts';
import { refetchKept } from '../data/refetch-kept.ts';
import { stateOf } from '../data/server-io.ts';
import type { Caller, Opened } from '../file-system.ts';
import { stamp } from '../inodes/freshness.ts';
import { type FileState, type Inode, OpenFile } from '../inodes/inode.ts';
import { adviceBypassesKernel } from '../kernel/advised-pages.ts';
import { lookupOnServer } from '../names/lookup.ts';
import { THEN_ACCESS, THEN_ATTRIBUTES } from '../server/common-requests.ts';
import type { OpenOwner } from '../server/open-owners.ts';
import { closeLateOpen, finishReleases } from '../state/deferred-releases.ts';
import {
  acceptDelegation,
  wantsDelegation,
  yieldDelegation,
  yieldTwinsDelegation,
} from '../state/delegations.ts';
import { abandonOpen, type Opening, openExisting } from '../state/open-fallbacks.ts';
import { noteOpen, shareAccessOf } from '../state/open-request.ts';
import { release } from './closing.ts';
import type { Mount } from './mount.ts';
import { changeAttributes } from './set-attributes.ts';

/** The kernel's __FMODE_EXEC. */
const FOR_EXEC = 0x20;
/** A file up to this size is read by the COMPOUND that opens it. */
const SMALL_FILE = 128 * 1024;
export const NOT_READ_AHEAD = adviceOf('random', 'intent_to_write');

/** Servers let a user open a file that they may only execute, since running it takes reading it. */
export function readingRights(flags: number): number {
  if (flags & FOR_EXEC) return Access.EXECUTE;
  return shareAccessOf(flags) & ShareAccess.READ ? Access.READ : 0;
}

export function register(
  mount: Mount,
  handle: number,
  state: FileState,
  credential: Credential,
  flags: number,
  opened?: { readonly stateid: Stateid; readonly owner: OpenOwner },
): OpenFile {
  const shareAccess = shareAccessOf(flags);
  // Nobody can map or read a write-only descriptor, so copying its data into the kernel's pages is waste.
  const onlyWriter = shareAccess === ShareAccess.WRITE && state.opens.size === 0;
  const direct =
    (flags & constants.O_DIRECT) !== 0 || onlyWriter || adviceBypassesKernel(mount.kernel, state);
  const file = new OpenFile(handle, state, credential, shareAccess, direct, 'local');
  file.owner = opened?.owner;
  if (opened) noteOpen(file, opened.stateid);
  mount.files.set(handle, file);
  mount.inodes.hold(state.inode);
  state.add(file);
  if (shareAccess & ShareAccess.READ) mount.poller.watch(state);
  return file;
}

/** Runs the rest of an open, and closes the file again if that fails. */
export async function finish(mount: Mount, file: OpenFile, rest: () => Promise<void>): Promise<Opened> {
  try {
    await rest();
  } catch (error) {
    await release(mount, file);
    throw error;
  }
  return { handle: file.handle, keepCache: await mount.kernel.opening(file), direct: file.direct };
}

export async function open(
  mount: Mount,
  credential: Credential,
  inode: Inode,
  flags: number,
  { retriesStale = false, unique }: Pick<Caller, 'retriesStale' | 'unique'> = {},
): Promise<Opened> {
  const state = stateOf(mount, inode);
  const truncating = (flags & constants.O_TRUNC) !== 0;
  const writing = (shareAccessOf(flags) & ShareAccess.WRITE) !== 0;
  const delegation = state.delegationFor(credential, writing);
  const rights = readingRights(flags) | (writing ? WRITE_RIGHTS : 0);
  const delegated = delegation && isDelegated(inode);
  const deferred = !state.delegation && mayDeferOpen(mount, state, flags);
  // The rights are known only while the attributes are fresh.
  const local = (delegated || deferred) && surelyMay(mount, inode, credential, rights);
  if (local && delegation) inode.server.delegations.touch(delegation, mount.clock.now());
  const doubted = inode.freshness.nameInDoubt;
  const nameCheck = doubted ? stillHasItsName(mount, credential, inode) : undefined;
  const file = local
    ? register(mount, mount.inodes.nextHandle(), state, credential, flags)
    : await state.whileOpening(openOnServer(mount, credential, state, flags));
  file.openDeferred = local && deferred;
  return finish(mount, file, async () => {
    const named =
      nameCheck ?? (inode.freshness.nameInDoubt ? stillHasItsName(mount, credential, inode) : true);
    if (named !== true && !(await named)) throw new ErrnoError('ESTALE');
    if (!local && readingRights(flags)) await requireAccess(mount, inode, credential, readingRights(flags));
    if (truncating && !writing) await requireAccess(mount, inode, credential, Access.MODIFY);
    if (truncating) return truncateOpened(mount, file, unique);
    if (readingRights(flags) && !(flags & constants.O_DIRECT)) refetchKept(file);
    const secondWalk = mount.kernel.needsSecondWalk(inode, retriesStale);
    if (secondWalk) await secondWalk.then(() => Promise.reject(new ErrnoError('ESTALE')));
  });
}

/** Under `nocto`. If none of the data is cached, the server is needed anyway, and the OPEN brings the data. */
function mayDeferOpen(mount: Mount, { inode, data, resizing }: FileState, flags: number): boolean {
  if (mount.settings.closeToOpen || shareAccessOf(flags) !== ShareAccess.READ) return false;
  if (flags & (constants.O_TRUNC | constants.O_DIRECT) || inode.removal) return false;
  // A SETATTR that is under way may take the right to read away.
  return !resizing.busy && (inode.size === 0n || !data.empty);
}

export async function truncateOpened(mount: Mount, file: OpenFile, request?: number): Promise<void> {
  const witness = mount.inodes.journal?.attributesWitness(request);
  const ranEarlier = witness?.ran;
  // A dirty page that came later, behind a write(2) that waits for the truncation, would bring old data back.
  if (file.state.opens.size > 1) await mount.kernel.collectMappedStores(file.inode, 'open');
  // O_TRUNC moves the times even of an empty file, which a SETATTR of the same size need not do.
  const empty = file.inode.size === 0n && !file.state.data.unflushed;
  const changes = empty ? ({ atime: 'now', mtime: 'now' } as const) : { size: 0n };
  file.state.emptiedByOpen = !ranEarlier;
  await changeAttributes(mount, file.credential, file.inode, changes, file, witness);
  // The kernel sets its size to 0 by itself.
  if (ranEarlier) mount.kernel.forgetSize(file.inode);
  else mount.kernel.sizeSet(file.inode);
}

/**
 * The kernel opens the inode that it has under a name. If another client has put a new file there,
 * ESTALE makes it walk the path again. Never rejects.
 */
async function stillHasItsName(mount: Mount, credential: Credential, inode: Inode): Promise<boolean> {
  const { parent, name } = inode;
  if (!parent || name === undefined || !mount.settings.closeToOpen || inode.state?.sillyNames.length)
    return true;
  // The user may have come by another link, through directories that they may search.
  const found = await lookupOnServer(mount, credential, parent, name).catch((error: unknown) =>
    hasErrno(error, 'ESTALE') ? undefined : inode,
  );
  if (found !== inode && inode.parent === parent && inode.name === name) lostItsName(mount, inode);
  return found === inode;
}

/** The largest file that the COMPOUND which opens it also reads. */
export function firstReadLimit({ volume, server }: Inode): number {
  return Math.min(SMALL_FILE, volume.info.rsize, server.client.limits.readBytes - 1024);
}

function firstRead(
  mount: Mount,
  state: FileState,
  flags: number,
): Request<ResultOf<typeof READ> | undefined>[] {
  const { size, freshness } = state.inode;
  const wanted = readingRights(flags) !== 0 && !(flags & (constants.O_TRUNC | constants.O_DIRECT));
  const cold = state.data.empty || (freshness.unverified && mount.settings.closeToOpen);
  const fits = size > 0n && size <= firstReadLimit(state.inode);
  if (!wanted || !cold || !fits || state.data.adviceAt(0n) & NOT_READ_AHEAD) return [];
  return [optional(READ({ stateid: CURRENT_STATEID, offset: 0n, count: Number(size) }))];
}

async function openOnServer(
  mount: Mount,
  credential: Credential,
  state: FileState,
  flags: number,
): Promise<OpenFile> {
  const { inode } = state;
  const { server, freshness } = inode;
  const shareAccess = shareAccessOf(flags);
  if (shareAccess & ShareAccess.WRITE && state.delegation?.write === false) {
    await yieldDelegation(mount, state);
    await finishReleases(state);
  }
  const yielding = yieldTwinsDelegation(mount, inode);
  if (yielding) await yielding;
  const handle = mount.inodes.nextHandle();
  const reading = firstRead(mount, state, flags);
  // Under nocto the cached data is worth more than a delegation, which would cost it.
  const keepsData = !mount.settings.closeToOpen && freshness.unverified && !state.data.empty;

  const sent = stamp(mount.clock);
  const owner = server.openOwners.take(inode, credential);
  const opening: Opening = {
    inode,
    credential,
    owner,
    shareAccess,
    wantsDelegation: () => !keepsData && wantsDelegation(mount, server, state),
    late: (result) => closeLateOpen(server, credential, inode.fileHandle, result, owner),
  };
  const call = openExisting(mount, opening, [THEN_ATTRIBUTES, THEN_ACCESS, ...reading]);
  const [opened, attributes, access, first] = await noticingStale(mount, inode, call).catch(
    (error: unknown) => {
      abandonOpen(opening, error);
      throw error;
    },
  );
  server.noteLockType(opened);
  if (attributes) applyAttributes(mount, inode, attributes, sent);
  else inode.freshness.expire();
  rememberAccess(inode, credential, access, sent);
  const delegated = opened.delegation.kind === 'read' || opened.delegation.kind === 'write';
  // A delegation vouches only for a cache that was right when it began.
  if (!attributes || (freshness.unverified && (mount.settings.closeToOpen || delegated)))
    dropData(mount, inode, attributes ? 'open_after_write' : 'lost_state');
  const undisturbed = attributes?.change === inode.change && !freshness.overtook(sent) && !freshness.changing;
  const file = register(mount, handle, state, credential, flags, { stateid: opened.stateid, owner });
  if (first && undisturbed && first.data.length <= inode.size) {
    state.data.fill(0n, first.data);
    mount.kernel.fill(file, first.data);
  }
  acceptDelegation(mount, state, credential, opened.delegation);
  if (freshness.inDoubt) await finish(mount, file, () => revalidate(mount, inode, credential));
  return file;
}
