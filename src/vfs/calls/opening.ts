// open and create, and the close-to-open check that goes with them (RFC 8881 section 18.16).
import { constants } from 'node:fs';
import { adviceOf } from '../../base/advice.ts';
import { type ByteString, bytesOf } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError, hasErrno } from '../../base/errors.ts';
import { attributeNames } from '../../protocol/attributes.ts';
import { optional, type Request, type ResultOf } from '../../protocol/operation.ts';
import { READ } from '../../protocol/operations/data.ts';
import { Access, GETFH, PUTFH } from '../../protocol/operations/names.ts';
import { type CreateHow, ShareAccess } from '../../protocol/operations/state.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { CURRENT_STATEID } from '../../protocol/types.ts';
import { rememberAccess, requireAccess, surelyMay, WRITE_RIGHTS } from '../attributes/access.ts';
import {
  applyAttributes,
  expire,
  isDelegated,
  lostItsName,
  noticingStale,
  revalidate,
} from '../attributes/attribute-cache.ts';
import { type FileState, stateOf } from '../file-state.ts';
import type { Opened } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { adviceBypassesKernel } from '../kernel/advised-pages.ts';
import {
  dropData,
  fillKernelPages,
  kernelPagesOutdated,
  kernelSizeShort,
  refreshKernelPages,
} from '../kernel/kernel-cache.ts';
import { changeName, creationMode, directoryChanged } from '../names/directory-changes.ts';
import { admit, checkName, lookupOnServer } from '../names/lookup.ts';
import { ASK_ATTRIBUTES, THEN_ACCESS, THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { closeLateOpen, finishReleases } from '../state/deferred-releases.ts';
import { acceptDelegation, wantsDelegation, yieldDelegation } from '../state/delegations.ts';
import { newest, OpenFile, type OpenResult, openRequest, shareAccessOf } from '../state/open-request.ts';
import { release } from './closing.ts';
import { inBackground, type Mount, stamp } from './mount.ts';
import { changeAttributes, settleOwedTimes } from './set-attributes.ts';

/** The kernel's __FMODE_EXEC. */
const FOR_EXEC = 0x20;
/** A file up to this size is read by the COMPOUND that opens it. */
const SMALL_FILE = 128 * 1024;
/** How long the times of an exclusive create wait for the file's first write. */
const TIMES_OWED_FOR = 100;
const NOT_READ_AHEAD = adviceOf('random', 'intent_to_write');

/** Servers let a user open a file that they may only execute, since running it takes reading it. */
function readingRights(flags: number): number {
  if (flags & FOR_EXEC) return Access.EXECUTE;
  return shareAccessOf(flags) & ShareAccess.READ ? Access.READ : 0;
}

function register(
  mount: Mount,
  handle: number,
  state: FileState,
  credential: Credential,
  flags: number,
  opened?: OpenResult,
): OpenFile {
  const shareAccess = shareAccessOf(flags);
  // Nobody can map or read a write-only descriptor, so copying its data into the kernel's pages is waste.
  const onlyWriter = shareAccess === ShareAccess.WRITE && state.opens.size === 0;
  const direct = (flags & constants.O_DIRECT) !== 0 || onlyWriter || adviceBypassesKernel(mount, state);
  const file = new OpenFile(handle, state, credential, shareAccess, direct);
  file.openStateid = opened && newest(opened.stateid);
  mount.files.set(handle, file);
  mount.inodes.hold(state.inode);
  state.add(file);
  if (shareAccess & ShareAccess.READ) mount.poller.watch(state);
  return file;
}

/** Runs the rest of an open, and closes the file again if that fails. */
async function finish(mount: Mount, file: OpenFile, rest: () => Promise<void>): Promise<Opened> {
  const { state } = file;
  try {
    await rest();
  } catch (error) {
    await release(mount, file);
    throw error;
  }
  // An invalidation that is due would overtake the GETATTR that follows this open, and void its size.
  // The reply to an open has no size, and sendfile and mmap never ask for one.
  if (state.invalidationDue || kernelSizeShort(state)) await refreshKernelPages(mount, state);
  const keepCache = !kernelPagesOutdated(state);
  if (!keepCache) mount.kernel.invalidateAttributes(state.inode.node);
  file.generation = state.generation;
  return { handle: file.handle, keepCache, direct: file.direct };
}

export async function open(
  mount: Mount,
  credential: Credential,
  inode: Inode,
  flags: number,
  retriesStale = false,
): Promise<Opened> {
  const state = stateOf(mount, inode);
  const truncating = (flags & constants.O_TRUNC) !== 0;
  const writing = (shareAccessOf(flags) & ShareAccess.WRITE) !== 0;
  const { delegation } = state;
  const rights = readingRights(flags) | (writing ? WRITE_RIGHTS : 0);
  const local =
    delegation &&
    isDelegated(mount, inode) &&
    (delegation.write || !writing) &&
    surelyMay(mount, inode, credential, rights);
  if (local) mount.delegations.touch(delegation, mount.clock.now());
  const doubted = inode.nameInDoubt;
  const nameCheck = doubted ? stillHasItsName(mount, credential, inode) : undefined;
  const file = local
    ? register(mount, ++mount.serial, state, credential, flags)
    : await state.whileOpening(openOnServer(mount, credential, state, flags));
  return finish(mount, file, async () => {
    const named = nameCheck ?? (inode.nameInDoubt ? stillHasItsName(mount, credential, inode) : true);
    if (!(await named)) throw new ErrnoError('ESTALE');
    if (!local && readingRights(flags)) await requireAccess(mount, inode, credential, readingRights(flags));
    if (truncating && !writing) await requireAccess(mount, inode, credential, Access.MODIFY);
    if (truncating) await truncateOpened(mount, file);
    else if (!retriesStale) state.kernelSize?.walked(inode.size);
    else if (state.kernelSize?.likelyAbove(inode.size)) {
      // Nothing but a reply with attributes lowers the kernel's size, and a second walk brings one.
      await refreshKernelPages(mount, state);
      state.kernelSize?.walkAgain(inode.size);
      throw new ErrnoError('ESTALE');
    }
  });
}

async function truncateOpened(mount: Mount, file: OpenFile): Promise<void> {
  // O_TRUNC moves the times even of an empty file, which a SETATTR of the same size need not do.
  const touch = file.inode.size === 0n ? ({ atime: 'now', mtime: 'now' } as const) : undefined;
  await changeAttributes(
    mount,
    file.credential,
    file.inode,
    touch && !file.state.data.unflushed ? touch : { size: 0n },
    file,
  );
  // The kernel sets its size to 0 by itself.
  file.state.kernelSize = undefined;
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

function firstRead(
  mount: Mount,
  state: FileState,
  flags: number,
): Request<ResultOf<typeof READ> | undefined>[] {
  const { size } = state.inode;
  const wanted = readingRights(flags) !== 0 && !(flags & (constants.O_TRUNC | constants.O_DIRECT));
  const cold = state.data.empty || state.unverified;
  const fits =
    size > 0n && size <= Math.min(SMALL_FILE, mount.export.readSize, mount.client.limits.readBytes - 1024);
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
  const shareAccess = shareAccessOf(flags);
  if (shareAccess & ShareAccess.WRITE && state.delegation?.write === false) {
    await yieldDelegation(mount, state);
    await finishReleases(mount, state);
  }
  const handle = ++mount.serial;
  const reading = firstRead(mount, state, flags);

  const sent = stamp(mount);
  const call = mount.client.send(
    credential,
    () => [
      PUTFH(inode.fileHandle),
      openRequest(mount, handle, shareAccess, { kind: 'fh' }, wantsDelegation(mount, state)),
      THEN_ATTRIBUTES,
      THEN_ACCESS,
      ...reading,
    ],
    { late: (results) => closeLateOpen(mount, credential, inode.fileHandle, results[1]) },
  );
  const [, opened, attributes, access, first] = await noticingStale(mount, inode, call);
  if (attributes) applyAttributes(mount, inode, attributes, sent);
  else expire(mount, inode);
  rememberAccess(inode, credential, access, sent);
  // A delegation vouches only for a cache that was right when it began.
  if (
    !attributes ||
    (state.unverified && (mount.settings.closeToOpen || opened.delegation.kind !== 'noneExt'))
  )
    dropData(mount, inode);
  const undisturbed =
    attributes?.change === inode.change && sent.order > inode.changedAt && state.changing === 0;
  const file = register(mount, handle, state, credential, flags, opened);
  if (first && undisturbed && first.data.length <= inode.size) {
    state.data.fill(0n, first.data);
    fillKernelPages(mount, file, first.data);
  }
  acceptDelegation(mount, state, credential, opened.delegation);
  if (!attributes) await finish(mount, file, () => revalidate(mount, inode, credential));
  return file;
}

function createHow(mount: Mount, handle: number, flags: number, mode: number, umask: number): CreateHow {
  const { supported, exclusiveCreate } = mount.export;
  if (!(flags & constants.O_EXCL))
    return { kind: 'unchecked', attributes: creationMode(mode, umask, supported) };
  const attributes = creationMode(mode, umask, exclusiveCreate);
  // A file must never exist with a wider mode than was asked for, so the mode outranks the verifier.
  if (Object.keys(attributes).length === 0)
    return { kind: 'guarded', attributes: creationMode(mode, umask, supported) };
  // The verifier tells our file from another's even after a restart has emptied the reply cache.
  const verifier = Buffer.alloc(8);
  verifier.writeUInt32BE(mount.salt % 2 ** 31, 0);
  verifier.writeUInt32BE((Math.floor(mount.salt / 2 ** 17) + handle) % 2 ** 31, 4);
  return { kind: 'exclusive41', verifier: bytesOf(verifier), attributes };
}

export async function create(
  mount: Mount,
  credential: Credential,
  directory: Inode,
  name: ByteString,
  flags: number,
  mode: number,
  umask: number,
): Promise<{ inode: Inode; opened: Opened }> {
  checkName(mount, name);
  const handle = ++mount.serial;
  const how = createHow(mount, handle, flags, mode, umask);
  const inDirectory = PUTFH(directory.fileHandle);
  const sent = stamp(mount);
  let reached: readonly unknown[] = [];
  const partial = (results: readonly unknown[]): void => {
    reached = results;
  };
  const call = changeName(mount, directory, name, undefined, () =>
    mount.client.send(
      credential,
      () => [
        inDirectory,
        openRequest(
          mount,
          handle,
          shareAccessOf(flags),
          { kind: 'null', name },
          wantsDelegation(mount, undefined),
          how,
        ),
        GETFH(),
        ASK_ATTRIBUTES,
        THEN_ACCESS,
        optional(inDirectory),
        THEN_ATTRIBUTES,
      ],
      { partial, late: (results) => closeLateOpen(mount, credential, results[2], results[1]) },
    ),
  );
  const results = await call.catch((error: unknown) => {
    closeLateOpen(mount, credential, reached[2], reached[1]);
    if (!hasStatus(error, Status.SYMLINK, Status.WRONG_TYPE)) throw error;
  });
  // Another client has put something else there, which the kernel finds when it walks the path again.
  if (!results) throw new ErrnoError('ESTALE');
  const [, result, fileHandle, attributes, access, , directoryAttributes] = results;
  directoryChanged(mount, directory, result.changeInfo, directoryAttributes, sent);
  const inode = admit(mount, directory, name, fileHandle, attributes, sent, true);
  rememberAccess(inode, credential, access, sent);
  const state = stateOf(mount, inode);
  if (state.unverified) dropData(mount, inode);
  const file = register(mount, handle, state, credential, flags, result);
  acceptDelegation(mount, state, credential, result.delegation);
  if (how.kind === 'exclusive41') {
    state.timesOwed = credential;
    file.timesDue = mount.clock.after(
      TIMES_OWED_FOR,
      () => void inBackground(mount, 'set times', settleOwedTimes(mount, state)),
    );
  }
  const existed =
    how.kind === 'unchecked' && (inode.size > 0n || attributeNames(result.attrset).length === 0);
  const opened = await finish(mount, file, async () => {
    if (existed && inode.size > 0n && readingRights(flags))
      await requireAccess(mount, inode, credential, readingRights(flags));
    if (existed && flags & constants.O_TRUNC) await truncateOpened(mount, file);
  });
  return { inode, opened };
}
