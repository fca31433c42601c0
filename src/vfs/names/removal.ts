// unlink, rmdir and rename. A file that is still open gets a silly name instead, until its last close.
import type { ByteString } from '../../base/byte-string.ts';
import { sleep } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError, hasErrno } from '../../base/errors.ts';
import type { SendOptions } from '../../client/compound-sender.ts';
import { optional, type Request, type Results } from '../../protocol/operation.ts';
import { PUTFH, REMOVE, RENAME, RESTOREFH, SAVEFH } from '../../protocol/operations/names.ts';
import { Status } from '../../protocol/status.ts';
import { stamp } from '../inodes/freshness.ts';
import type { FileState, Inode, SillyName } from '../inodes/inode.ts';
import { ABSENT, UNRESOLVED } from '../inodes/name-cache.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { finishReleases, sendAfterReleases } from '../state/deferred-releases.ts';
import { yieldDelegation } from '../state/delegations.ts';
import { despiteClosedFiles } from './busy-names.ts';
import { changeName, directoryChanged, link } from './directory-changes.ts';
import { refuseJunction } from './junctions.ts';
import { childOf, kernelMayKeep, lookupOnServer, setName } from './lookup.ts';
import { droppingLink } from './removed-inodes.ts';
import type { Namespace } from './silly-renames.ts';

/** close(2) returns before the kernel has told us, so rmdir gives a release this long to arrive. */
const RELEASE_WAIT = 50;

/** Waits for the opens and releases under way, and yields the file's state if it is still open after them. */
async function stillOpen(inode: Inode | undefined): Promise<FileState | undefined> {
  const state = inode?.state;
  if (state?.opening.length) await Promise.allSettled(state.opening);
  if (!state || state.opens.size === 0) return undefined;
  await Promise.all([...state.opens].map(({ closing }) => closing));
  return state.opens.size > 0 ? state : undefined;
}

function refuseSillyName(inode: Inode | undefined, directory: Inode, name: ByteString): void {
  if (inode?.state?.sillyNames.some((silly) => silly.directory === directory && silly.name === name))
    throw new ErrnoError('EBUSY');
}

function newSillyName(
  mount: Namespace,
  credential: Credential,
  state: FileState,
  directory: Inode,
): ByteString {
  const name = mount.sillyRenames.newName();
  state.journal?.sillyName(state, { directory, name, credential });
  return name;
}

/** For a silly name that could not be made. */
function unmade(state: FileState, name: ByteString): (error: unknown) => never {
  return (error) => {
    state.journal?.sillyNameGone(name);
    throw error;
  };
}

export async function noteSillyRename(
  mount: Namespace,
  credential: Credential,
  state: FileState,
  directory: Inode,
  name: ByteString,
): Promise<void> {
  state.sillyNames = [...state.sillyNames, { directory, name, credential }];
  mount.sillyRenames.add(directory, name, state);
  if (state.opens.size === 0) await removeSillyNames(mount, state);
}

export async function removeSillyNames(mount: Namespace, state: FileState): Promise<void> {
  let removing: Promise<void> | undefined;
  for (const silly of state.sillyNames) {
    const remove = (): Promise<void> => removeSillyName(mount, state, silly);
    removing = removing?.then(remove) ?? remove();
    mount.sillyRenames.deleteAfter(silly.directory, silly.name, removing);
  }
  await removing;
}

async function removeSillyName(mount: Namespace, state: FileState, silly: SillyName): Promise<void> {
  const { credential, directory, name } = silly;
  const { inode } = state;
  if (!state.sillyNames.includes(silly)) return;
  state.sillyNames = state.sillyNames.filter((each) => each !== silly);
  await removeName(mount, credential, directory, name, inode).catch((error: Error) => {
    if (!hasErrno(error, 'ENOENT'))
      mount.log.warning(`could not remove ${directory.path}/${name}: ${error.message}`);
  });
  state.journal?.sillyNameGone(name);
  // The kernel has the name if somebody listed it, and has not seen it go.
  if (inode.nameKeptUntil > mount.clock.now()) mount.kernel.names.drop(directory, name);
}

function lostALink(mount: Namespace, inode: Inode | undefined, directory: Inode, name: ByteString): void {
  mount.kernel.names.gone(directory, name);
  if (!inode) return;
  inode.freshness.expire();
  if (inode.parent === directory && inode.name === name) inode.name = undefined;
  mount.inodes.journal?.inode(inode);
}

function sendRemoval<const T extends readonly Request[]>(
  mount: Namespace,
  credential: Credential,
  directory: Inode,
  inode: Inode | undefined,
  requests: T,
  options: SendOptions,
): Promise<Results<T>> {
  return despiteClosedFiles(mount, directory, () =>
    sendAfterReleases(directory.server, inode?.state, credential, requests, options),
  );
}

async function removeName(
  mount: Namespace,
  credential: Credential,
  directory: Inode,
  name: ByteString,
  inode: Inode | undefined,
): Promise<void> {
  await yieldDelegation(mount, inode?.state);
  const sent = stamp(mount.clock);
  const requests = [PUTFH(directory.fileHandle), REMOVE(name), THEN_ATTRIBUTES] as const;
  const call = changeName(mount, directory, name, Status.NOENT, (options) =>
    sendRemoval(mount, credential, directory, inode, requests, options),
  );
  const results = await droppingLink(mount, inode, directory, name, call);
  if (results) directoryChanged(mount, directory, results[1], results[2], sent);
  mount.names.set(directory, name, ABSENT);
  lostALink(mount, inode, directory, name);
}

export async function unlink(
  mount: Namespace,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Promise<void> {
  const ending = mount.sillyRenames.ending(directory, name);
  await ending;
  const inode = await childOf(mount, credential, directory, name);
  // The caller found the name of a closed file, and wanted just what has happened.
  if (ending && !inode) return;
  refuseSillyName(inode, directory, name);
  const open = await stillOpen(inode);
  if (!open) return removeName(mount, credential, directory, name, inode);
  const silly = newSillyName(mount, credential, open, directory);
  await moveName(mount, credential, inode, directory, name, directory, silly).catch(unmade(open, silly));
  await noteSillyRename(mount, credential, open, directory, silly);
}

export async function rmdir(
  mount: Namespace,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Promise<void> {
  const inode = await childOf(mount, credential, directory, name);
  refuseJunction(mount, inode);
  try {
    await removeName(mount, credential, directory, name, inode);
  } catch (error) {
    // Some servers say EXIST for a directory that is not empty.
    if (!hasErrno(error, 'ENOTEMPTY') && !hasErrno(error, 'EEXIST')) throw error;
    if (inode && mount.sillyRenames.hasOpenFile(inode)) await sleep(mount.clock, RELEASE_WAIT);
    await Promise.all(mount.sillyRenames.lastCloses);
    await removeName(mount, credential, directory, name, inode).catch((again: unknown) => {
      throw hasErrno(again, 'EEXIST') ? new ErrnoError('ENOTEMPTY') : again;
    });
  }
}

async function moveName(
  mount: Namespace,
  credential: Credential,
  inode: Inode | undefined,
  directory: Inode,
  name: ByteString,
  newDirectory: Inode,
  newName: ByteString,
): Promise<void> {
  await yieldDelegation(mount, inode?.state);
  const sent = stamp(mount.clock);
  const move = [
    PUTFH(directory.fileHandle),
    SAVEFH(),
    PUTFH(newDirectory.fileHandle),
    RENAME({ oldName: name, newName }),
    THEN_ATTRIBUTES,
  ] as const;
  const requests = [...move, optional(RESTOREFH()), THEN_ATTRIBUTES] as const;
  const results = await changeName(mount, newDirectory, newName, undefined, () =>
    changeName(mount, directory, name, Status.NOENT, (options) =>
      sendRemoval(mount, credential, directory, inode, requests, options),
    ),
  );
  if (results) {
    directoryChanged(mount, newDirectory, results[3].target, results[4], sent);
    if (directory !== newDirectory) directoryChanged(mount, directory, results[3].source, results[6], sent);
  } else if (!(await lookupOnServer(mount, credential, newDirectory, newName)))
    throw new ErrnoError('ENOENT');
  const stillKnown = inode && mount.names.peek(directory)?.nodes.get(name) === inode.node;
  mount.names.set(directory, name, ABSENT);
  mount.names.set(newDirectory, newName, stillKnown ? inode.node : UNRESOLVED);
  lostALink(mount, inode, directory, name);
  if (inode) setName(mount, inode, newDirectory, newName);
}

export async function rename(
  mount: Namespace,
  credential: Credential,
  directory: Inode,
  name: ByteString,
  newDirectory: Inode,
  newName: ByteString,
  flags: number,
): Promise<void> {
  // RENAME always replaces, so not even RENAME_NOREPLACE can be kept; programs fall back after EINVAL.
  if (flags !== 0) throw new ErrnoError('EINVAL');
  newDirectory.volume.checkName(newName);
  let inode = await childOf(mount, credential, directory, name);
  let replaced = await childOf(mount, credential, newDirectory, newName);
  if (inode && inode === replaced) {
    // Between two links of one file a rename does nothing, so only the server may say that they are.
    inode = await lookupOnServer(mount, credential, directory, name);
    replaced = await lookupOnServer(mount, credential, newDirectory, newName);
  }
  refuseSillyName(inode, directory, name);
  refuseSillyName(replaced, newDirectory, newName);
  refuseJunction(mount, inode);
  refuseJunction(mount, replaced);
  if (inode && inode === replaced && !directory.volume.info.caseInsensitive) return;
  // A file that takes another's place must not be seen without its data.
  await mount.kernel.collectMappedStores(inode, 'new name');
  await inode?.state?.data.flush();
  const open = inode === replaced ? undefined : await stillOpen(replaced);
  const undo = open && (await keepAlive(mount, credential, open, newDirectory, newName));
  await yieldDelegation(mount, replaced?.state);
  await finishReleases(replaced?.state);
  try {
    const moving = moveName(mount, credential, inode, directory, name, newDirectory, newName);
    await droppingLink(mount, replaced === inode ? undefined : replaced, newDirectory, newName, moving);
  } catch (error) {
    await undo?.().catch(() => {});
    // RENAME says EXIST where rename(2) says that the directory is not empty (RFC 8881 section 18.26.3).
    throw hasErrno(error, 'EEXIST') && replaced?.isDirectory ? new ErrnoError('ENOTEMPTY') : error;
  }
  if (replaced !== inode) lostALink(mount, replaced, newDirectory, newName);
  // The kernel moves its entry, and keeps it as long as it would have kept the old one.
  mount.kernel.names.keep(newDirectory, newName, inode?.isDirectory ?? false);
  if (!kernelMayKeep(mount, newDirectory)) mount.kernel.names.drop(newDirectory, newName);
}

/** Gives a file that is about to be replaced a silly name, and yields the way back. A link keeps the rename atomic. */
async function keepAlive(
  mount: Namespace,
  credential: Credential,
  state: FileState,
  directory: Inode,
  name: ByteString,
): Promise<() => Promise<void>> {
  const { inode } = state;
  const silly = newSillyName(mount, credential, state, directory);
  const linked = await link(mount, credential, inode, directory, silly).then(
    () => true,
    () => false,
  );
  if (!linked)
    await moveName(mount, credential, inode, directory, name, directory, silly).catch(unmade(state, silly));
  await noteSillyRename(mount, credential, state, directory, silly);
  return () => {
    state.sillyNames = state.sillyNames.filter((each) => each.name !== silly);
    mount.sillyRenames.delete(directory, silly);
    state.journal?.sillyNameGone(silly);
    return linked
      ? removeName(mount, credential, directory, silly, inode)
      : moveName(mount, credential, inode, directory, silly, directory, name);
  };
}
