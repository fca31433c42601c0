import type { Credential } from '../../base/credential.ts';
import { mayShareProcess } from '../../sys/process/threads.ts';
import { freshFor, revalidate, statOf } from '../attributes/attribute-cache.ts';
import type { FileState } from '../file-state.ts';
import type { Caller, Soon, Stat } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { kernelSizeShort, refreshKernelPages } from '../kernel/kernel-cache.ts';
import type { OpenFile } from '../state/open-request.ts';
import { store } from './closing.ts';
import type { Mount } from './mount.ts';

/**
 * The server sets a write's time, and programs such as git note the time before they close. So stat
 * flushes for the writing process, and wherever that is cheap. An `ls` does not wait for another's large write.
 */
function flushesFirst(state: FileState, caller: Caller): boolean {
  if (!state.data.unflushed) return state.timesOwed !== undefined;
  return (
    state.data.flushIsOneWrite ||
    [...state.opens].some((file) => file.writable && mayShareProcess(file.openerPid, caller.pid))
  );
}

/** The kernel can show a size and still discard it, and a program maps as much as it was shown. */
function usableStat(mount: Mount, inode: Inode): Soon<Stat> {
  const { state } = inode;
  if (
    !state ||
    state.opens.size === 0 ||
    !kernelSizeShort(state) ||
    state.generation === state.kernelGeneration
  )
    return statOf(mount, inode);
  return refreshKernelPages(mount, state).then(() => statOf(mount, inode));
}

/** `file` is given when the kernel asks for itself, before a read or a seek. It needs only the size then. */
export function getattr(mount: Mount, caller: Caller, inode: Inode, file: OpenFile | undefined): Soon<Stat> {
  const current = (credential: () => Credential): Soon<Stat> => {
    if (freshFor(mount, inode) > 0) return usableStat(mount, inode);
    return revalidate(mount, inode, credential()).then(() => usableStat(mount, inode));
  };
  const { state } = inode;
  if (state?.refusal) {
    const credential = file?.credential ?? caller.credential();
    return store(mount, state).then(() => current(() => credential));
  }
  if (file || !state || !flushesFirst(state, caller))
    return current(() => file?.credential ?? caller.credential());
  const credential = caller.credential();
  return store(mount, state).then(() => current(() => credential));
}
