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
import { CURRENT_STATEID, type FileHandle } from '../../protocol/types.ts';
import { rememberAccess, surelyMay, WRITE_RIGHTS } from '../attributes/access.ts';
import { applyAttributes } from '../attributes/attribute-cache.ts';
import { requireAccess, revalidate } from '../attributes/revalidate.ts';
import { dropData, isDelegated, lostItsName, noticingStale } from '../attributes/trust.ts';
import { refetchKept } from '../data/refetch-kept.ts';
import { stateOf } from '../data/server-io.ts';
import type { Opened } from '../file-system.ts';
import { stamp } from '../inodes/freshness.ts';
import { type FileState, type Inode, OpenFile } from '../inodes/inode.ts';
import { adviceBypassesKernel } from '../kernel/advised-pages.ts';
import { changeName, creationMode, directoryChanged } from '../names/directory-changes.ts';
import { admit, lookupOnServer } from '../names/lookup.ts';
import { ASK_ATTRIBUTES, THEN_ACCESS, THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { closeLateOpen, finishReleases } from '../state/deferred-releases.ts';
import { acceptDelegation, wantsDelegation, yieldDelegation } from '../state/delegations.ts';
import { newest, type OpenResult, openRequest, shareAccessOf } from '../state/open-request.ts';
import { release } from './closing.ts';
import type { Mount } from './mount.ts';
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
  const direct =
    (flags & constants.O_DIRECT) !== 0 || onlyWriter || adviceBypassesKernel(mount.kernel, state);
  const onServer = opened ? newest(opened.stateid) : 'local';
  const file = new OpenFile(handle, state, credential, shareAccess, direct, onServer);
  mount.files.set(handle, file);
  mount.inodes.hold(state.inode);
  state.add(file);
  if (shareAccess & ShareAccess.READ) mount.poller.watch(state);
  return file;
}

/** Runs the rest of an open, and closes the file again if that fails. */
async function finish(mount: Mount, file: OpenFile, rest: () => Promise<void>): Promise<Opened> {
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
  retriesStale = false,
): Promise<Opened> {
  const state = stateOf(mount, inode);
  const truncating = (flags & constants.O_TRUNC) !== 0;
  const writing = (shareAccessOf(flags) & ShareAccess.WRITE) !== 0;
  const { delegation } = state;
  const rights = readingRights(flags) | (writing ? WRITE_RIGHTS : 0);
  const local =
    delegation &&
    isDelegated(inode) &&
    (delegation.write || !writing) &&
    surelyMay(mount, inode, credential, rights);
  if (local) inode.server.delegations.touch(delegation, mount.clock.now());
  const doubted = inode.freshness.nameInDoubt;
  const nameCheck = doubted ? stillHasItsName(mount, credential, inode) : undefined;
  const file = local
    ? register(mount, mount.inodes.nextHandle(), state, credential, flags)
    : await state.whileOpening(openOnServer(mount, credential, state, flags));
  return finish(mount, file, async () => {
    const named =
      nameCheck ?? (inode.freshness.nameInDoubt ? stillHasItsName(mount, credential, inode) : true);
    if (!(await named)) throw new ErrnoError('ESTALE');
    if (!local && readingRights(flags)) await requireAccess(mount, inode, credential, readingRights(flags));
    if (truncating && !writing) await requireAccess(mount, inode, credential, Access.MODIFY);
    if (truncating) return truncateOpened(mount, file);
    if (readingRights(flags) && !(flags & constants.O_DIRECT)) refetchKept(file);
    const secondWalk = mount.kernel.needsSecondWalk(inode, retriesStale);
    if (secondWalk) await secondWalk.then(() => Promise.reject(new ErrnoError('ESTALE')));
  });
}

async function truncateOpened(mount: Mount, file: OpenFile): Promise<void> {
  // O_TRUNC moves the times even of an empty file, which a SETATTR of the same size need not do.
  const empty = file.inode.size === 0n && !file.state.data.unflushed;
  const changes = empty ? ({ atime: 'now', mtime: 'now' } as const) : { size: 0n };
  file.state.emptiedByOpen = true;
  await changeAttributes(mount, file.credential, file.inode, changes, file);
  // The kernel sets its size to 0 by itself.
  mount.kernel.sizeSet(file.inode);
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
  const { size, freshness, volume, server } = state.inode;
  const wanted = readingRights(flags) !== 0 && !(flags & (constants.O_TRUNC | constants.O_DIRECT));
  const cold = state.data.empty || (freshness.unverified && mount.settings.closeToOpen);
  const fits =
    size > 0n && size <= Math.min(SMALL_FILE, volume.info.rsize, server.client.limits.readBytes - 1024);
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
  const handle = mount.inodes.nextHandle();
  const reading = firstRead(mount, state, flags);
  // Under nocto the cached data is worth more than a delegation, which would cost it.
  const keepsData = !mount.settings.closeToOpen && freshness.unverified && !state.data.empty;

  const sent = stamp(mount.clock);
  const call = server.client.send(
    credential,
    () => [
      PUTFH(inode.fileHandle),
      openRequest(
        server,
        handle,
        shareAccess,
        { kind: 'fh' },
        !keepsData && wantsDelegation(mount, server, state),
      ),
      THEN_ATTRIBUTES,
      THEN_ACCESS,
      ...reading,
    ],
    { late: (results) => closeLateOpen(server, credential, inode.fileHandle, results[1]) },
  );
  const [, opened, attributes, access, first] = await noticingStale(mount, inode, call);
  if (attributes) applyAttributes(mount, inode, attributes, sent);
  else inode.freshness.expire();
  rememberAccess(inode, credential, access, sent);
  const delegated = opened.delegation.kind === 'read' || opened.delegation.kind === 'write';
  // A delegation vouches only for a cache that was right when it began.
  if (!attributes || (freshness.unverified && (mount.settings.closeToOpen || delegated)))
    dropData(mount, inode, attributes ? 'open_after_write' : 'lost_state');
  const undisturbed = attributes?.change === inode.change && !freshness.overtook(sent) && !freshness.changing;
  const file = register(mount, handle, state, credential, flags, opened);
  if (first && undisturbed && first.data.length <= inode.size) {
    state.data.fill(0n, first.data);
    mount.kernel.fill(file, first.data);
  }
  acceptDelegation(mount, state, credential, opened.delegation);
  if (!attributes) await finish(mount, file, () => revalidate(mount, inode, credential));
  return file;
}

function createHow(
  mount: Mount,
  directory: Inode,
  handle: number,
  flags: number,
  mode: number,
  umask: number,
): CreateHow {
  const { supported, exclusiveCreate } = directory.volume.info;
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
  directory.volume.checkName(name);
  const handle = mount.inodes.nextHandle();
  const { server } = directory;
  const how = createHow(mount, directory, handle, flags, mode, umask);
  const inDirectory = PUTFH(directory.fileHandle);
  const claim = { kind: 'null', name } as const;
  const sent = stamp(mount.clock);
  const call = changeName(mount, directory, name, undefined, async () => {
    const undo = ([, opened, fileHandle]: Partial<[unknown, OpenResult, FileHandle, ...unknown[]]>): void =>
      closeLateOpen(server, credential, fileHandle, opened);
    const outcome = await server.client.trySend(
      credential,
      () => [
        inDirectory,
        openRequest(server, handle, shareAccessOf(flags), claim, wantsDelegation(mount, server), how),
        GETFH(),
        ASK_ATTRIBUTES,
        THEN_ACCESS,
        optional(inDirectory),
        THEN_ATTRIBUTES,
      ],
      { late: undo },
    );
    if (outcome.ok) return outcome.results;
    undo(outcome.results);
    throw outcome.error;
  });
  const results = await call.catch((error: unknown) => {
    if (!hasStatus(error, Status.SYMLINK, Status.WRONG_TYPE)) throw error;
  });
  // Another client has put something else there, which the kernel finds when it walks the path again.
  if (!results) throw new ErrnoError('ESTALE');
  const [, result, fileHandle, attributes, access, , directoryAttributes] = results;
  directoryChanged(mount, directory, result.changeInfo, directoryAttributes, sent);
  const inode = admit(mount, directory, name, fileHandle, attributes, sent, true);
  rememberAccess(inode, credential, access, sent);
  const state = stateOf(mount, inode);
  if (inode.freshness.unverified) dropData(mount, inode, 'open_after_write');
  const file = register(mount, handle, state, credential, flags, result);
  acceptDelegation(mount, state, credential, result.delegation);
  if (how.kind === 'exclusive41') {
    state.timesOwed = credential;
    file.timesDue = mount.clock.after(
      TIMES_OWED_FOR,
      () => void server.tasks.run('set times', settleOwedTimes(mount, state)),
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
