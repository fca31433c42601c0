// unlink, rmdir and rename. A file that is still open gets a hidden name instead, until its last close.
import type { ByteString } from '../base/byte-string.ts';
import { sleep } from '../base/clock.ts';
import type { Credential } from '../base/credential.ts';
import { ErrnoError, hasErrno } from '../base/errors.ts';
import { optional } from '../protocol/operation.ts';
import { PUTFH, REMOVE, RENAME, RESTOREFH, SAVEFH } from '../protocol/operations/names.ts';
import { Status } from '../protocol/status.ts';
import { expire } from './attribute-cache.ts';
import { type Mount, stamp } from './context.ts';
import { yieldDelegation } from './delegations.ts';
import { finishFarewells, sendAfterFarewells } from './farewells.ts';
import type { FileState, HiddenName } from './file-state.ts';
import { changeName, folderChanged, link } from './folder-changes.ts';
import type { Inode } from './inode.ts';
import { collectMappedStores } from './kernel-pages.ts';
import { checkName, childOf, kernelMayKeep, lookupOnServer, setName } from './lookup.ts';
import { ABSENT, UNRESOLVED } from './name-cache.ts';
import { THEN_ATTRIBUTES } from './questions.ts';
import { droppingLink } from './removed-inodes.ts';

/** close(2) returns before the kernel has told us, so rmdir gives a release this long to arrive. */
const RELEASE_WAIT = 50;

/** Waits for the opens and releases under way, and yields the file's state if it is still open after them. */
async function stillOpen(inode: Inode | undefined): Promise<FileState | undefined> {
  const state = inode?.state;
  if (state?.opening.length) await Promise.allSettled(state.opening);
  if (!state || state.opens.size === 0) return undefined;
  await Promise.all([...state.opens].map(({ releasing }) => releasing));
  return state.opens.size > 0 ? state : undefined;
}

function refuseHidden(inode: Inode | undefined, folder: Inode, name: ByteString): void {
  if (inode?.state?.hiddenNames.some((hidden) => hidden.folder === folder && hidden.name === name))
    throw new ErrnoError('EBUSY');
}

/** The form that the kernel client uses, which people and their clean-up scripts know. */
function newHiddenName(mount: Mount): ByteString {
  return `.nfs${mount.salt.toString(16).padStart(12, '0')}${(++mount.serial).toString(16).padStart(12, '0')}` as ByteString;
}

async function noteHidden(
  mount: Mount,
  credential: Credential,
  state: FileState,
  folder: Inode,
  name: ByteString,
): Promise<void> {
  state.hiddenNames = [...state.hiddenNames, { folder, name, credential }];
  mount.sillyRenames.add(folder, name, state);
  if (state.opens.size === 0) await removeHiddenNames(mount, state);
}

export async function removeHiddenNames(mount: Mount, state: FileState): Promise<void> {
  let removing: Promise<void> | undefined;
  for (const hidden of state.hiddenNames) {
    const remove = (): Promise<void> => removeHiddenName(mount, state, hidden);
    removing = removing?.then(remove) ?? remove();
    mount.sillyRenames.deleteAfter(hidden.folder, hidden.name, removing);
  }
  await removing;
}

async function removeHiddenName(mount: Mount, state: FileState, hidden: HiddenName): Promise<void> {
  const { credential, folder, name } = hidden;
  const { inode } = state;
  if (!state.hiddenNames.includes(hidden)) return;
  state.hiddenNames = state.hiddenNames.filter((each) => each !== hidden);
  await removeName(mount, credential, folder, name, inode).catch((error: Error) => {
    if (!hasErrno(error, 'ENOENT'))
      mount.log.warning(`could not remove ${folder.path}/${name}: ${error.message}`);
  });
  // The kernel has the name if somebody listed it, and has not seen it go.
  if (inode.nameKeptUntil > mount.clock.now()) void mount.kernel.invalidateName(folder.node, name);
}

function lostALink(mount: Mount, inode: Inode | undefined, folder: Inode, name: ByteString): void {
  mount.names.unkeep(folder, name);
  if (!inode) return;
  expire(mount, inode);
  if (inode.parent === folder && inode.name === name) inode.name = undefined;
}

async function removeName(
  mount: Mount,
  credential: Credential,
  folder: Inode,
  name: ByteString,
  inode: Inode | undefined,
): Promise<void> {
  await yieldDelegation(mount, inode?.state);
  const sent = stamp(mount);
  const requests = [PUTFH(folder.fileHandle), REMOVE(name), THEN_ATTRIBUTES] as const;
  const call = changeName(mount, folder, name, Status.NOENT, (options) =>
    sendAfterFarewells(mount, inode?.state, credential, () => requests, requests.length, options),
  );
  const results = await droppingLink(mount, inode, folder, name, call);
  if (results) folderChanged(mount, folder, results[1], results[2], sent);
  mount.names.set(folder, name, ABSENT);
  lostALink(mount, inode, folder, name);
}

export async function unlink(
  mount: Mount,
  credential: Credential,
  folder: Inode,
  name: ByteString,
): Promise<void> {
  const ending = mount.sillyRenames.ending(folder, name);
  await ending;
  const inode = await childOf(mount, credential, folder, name);
  // The caller found the name of a closed file, and wanted just what has happened.
  if (ending && !inode) return;
  refuseHidden(inode, folder, name);
  const open = await stillOpen(inode);
  if (!open) return removeName(mount, credential, folder, name, inode);
  const hidden = newHiddenName(mount);
  await moveName(mount, credential, inode, folder, name, folder, hidden);
  await noteHidden(mount, credential, open, folder, hidden);
}

export async function rmdir(
  mount: Mount,
  credential: Credential,
  folder: Inode,
  name: ByteString,
): Promise<void> {
  const inode = await childOf(mount, credential, folder, name);
  try {
    await removeName(mount, credential, folder, name, inode);
  } catch (error) {
    // Some servers say EXIST for a folder that is not empty.
    if (!hasErrno(error, 'ENOTEMPTY') && !hasErrno(error, 'EEXIST')) throw error;
    if (
      [...mount.files.values()].some(({ state }) =>
        state.hiddenNames.some((hidden) => hidden.folder === inode),
      )
    ) {
      await sleep(mount.clock, RELEASE_WAIT);
    }
    await Promise.all(mount.lastCloses);
    await removeName(mount, credential, folder, name, inode).catch((again: unknown) => {
      throw hasErrno(again, 'EEXIST') ? new ErrnoError('ENOTEMPTY') : again;
    });
  }
}

async function moveName(
  mount: Mount,
  credential: Credential,
  inode: Inode | undefined,
  folder: Inode,
  name: ByteString,
  newFolder: Inode,
  newName: ByteString,
): Promise<void> {
  await yieldDelegation(mount, inode?.state);
  const sent = stamp(mount);
  const move = [
    PUTFH(folder.fileHandle),
    SAVEFH(),
    PUTFH(newFolder.fileHandle),
    RENAME({ oldName: name, newName }),
    THEN_ATTRIBUTES,
  ] as const;
  const requests = [...move, optional(RESTOREFH()), THEN_ATTRIBUTES] as const;
  const results = await changeName(mount, newFolder, newName, undefined, () =>
    changeName(mount, folder, name, Status.NOENT, (options) =>
      sendAfterFarewells(mount, inode?.state, credential, () => requests, requests.length, options),
    ),
  );
  if (results) {
    folderChanged(mount, newFolder, results[3].target, results[4], sent);
    if (folder !== newFolder) folderChanged(mount, folder, results[3].source, results[6], sent);
  } else if (!(await lookupOnServer(mount, credential, newFolder, newName))) throw new ErrnoError('ENOENT');
  const stillKnown = inode && mount.names.peek(folder)?.nodes.get(name) === inode.node;
  mount.names.set(folder, name, ABSENT);
  mount.names.set(newFolder, newName, stillKnown ? inode.node : UNRESOLVED);
  lostALink(mount, inode, folder, name);
  if (inode) setName(mount, inode, newFolder, newName);
}

export async function rename(
  mount: Mount,
  credential: Credential,
  folder: Inode,
  name: ByteString,
  newFolder: Inode,
  newName: ByteString,
  flags: number,
): Promise<void> {
  // RENAME always replaces, so not even RENAME_NOREPLACE can be kept; programs fall back after EINVAL.
  if (flags !== 0) throw new ErrnoError('EINVAL');
  checkName(mount, newName);
  let inode = await childOf(mount, credential, folder, name);
  let replaced = await childOf(mount, credential, newFolder, newName);
  if (inode && inode === replaced) {
    // Between two links of one file a rename does nothing, so only the server may say that they are.
    inode = await lookupOnServer(mount, credential, folder, name);
    replaced = await lookupOnServer(mount, credential, newFolder, newName);
  }
  refuseHidden(inode, folder, name);
  refuseHidden(replaced, newFolder, newName);
  if (inode && inode === replaced && !mount.export.caseInsensitive) return;
  // A file that takes another's place must not be seen without its data.
  await collectMappedStores(mount, inode?.state);
  await inode?.state?.data.flush();
  const open = inode === replaced ? undefined : await stillOpen(replaced);
  const undo = open && (await keepAlive(mount, credential, open, newFolder, newName));
  await yieldDelegation(mount, replaced?.state);
  await finishFarewells(mount, replaced?.state);
  try {
    const moving = moveName(mount, credential, inode, folder, name, newFolder, newName);
    await droppingLink(mount, replaced === inode ? undefined : replaced, newFolder, newName, moving);
  } catch (error) {
    await undo?.().catch(() => {});
    // RENAME says EXIST where rename(2) says that the folder is not empty (RFC 8881 section 18.26.3).
    throw hasErrno(error, 'EEXIST') && replaced?.isDirectory ? new ErrnoError('ENOTEMPTY') : error;
  }
  if (replaced !== inode) lostALink(mount, replaced, newFolder, newName);
  // The kernel moves its entry, and keeps it as long as it would have kept the old one.
  mount.names.keep(newFolder, newName, inode?.isDirectory ?? false);
  if (!kernelMayKeep(mount, newFolder)) void mount.kernel.invalidateName(newFolder.node, newName);
}

/** Gives a file that is about to be replaced a hidden name, and yields the way back. A link keeps the rename atomic. */
async function keepAlive(
  mount: Mount,
  credential: Credential,
  state: FileState,
  folder: Inode,
  name: ByteString,
): Promise<() => Promise<void>> {
  const { inode } = state;
  const hidden = newHiddenName(mount);
  const linked = await link(mount, credential, inode, folder, hidden).then(
    () => true,
    () => false,
  );
  if (!linked) await moveName(mount, credential, inode, folder, name, folder, hidden);
  await noteHidden(mount, credential, state, folder, hidden);
  return () => {
    state.hiddenNames = state.hiddenNames.filter((each) => each.name !== hidden);
    mount.sillyRenames.delete(folder, hidden);
    return linked
      ? removeName(mount, credential, folder, hidden, inode)
      : moveName(mount, credential, inode, folder, hidden, folder, name);
  };
}
