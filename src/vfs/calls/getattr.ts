import type { Credential } from '../../base/credential.ts';
import { mayShareProcess } from '../../sys/process/threads.ts';
import { revalidate } from '../attributes/revalidate.ts';
import { statOf } from '../attributes/stat.ts';
import { freshFor } from '../attributes/trust.ts';
import type { Caller, Soon, Stat } from '../file-system.ts';
import type { FileState, Inode, OpenFile } from '../inodes/inode.ts';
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

/** `cp` asks between its exclusive create and its first write, which is to carry the owed times. */
function promisesTimes(state: FileState): boolean {
  const { inode } = state;
  if (!state.timesOwed || inode.size > 0n || state.data.unflushed || state.resizing.busy) return false;
  state.timesShown ??= { time: inode.ctime, ctimeAfter: undefined };
  return true;
}

function usableStat(mount: Mount, inode: Inode, forKernel: boolean): Soon<Stat> {
  const stat = (): Stat => statOf(mount, inode, forKernel);
  return mount.kernel.beforeStat(inode)?.then(stat) ?? stat();
}

/** `file` is given when the kernel asks for itself, before a read or a seek. It needs only the size then. */
export function getattr(mount: Mount, caller: Caller, inode: Inode, file: OpenFile | undefined): Soon<Stat> {
  const current = (credential: () => Credential): Soon<Stat> => {
    if (freshFor(mount, inode) > 0) return usableStat(mount, inode, file !== undefined);
    return revalidate(mount, inode, credential()).then(() => usableStat(mount, inode, file !== undefined));
  };
  const { state } = inode;
  const credentialOf = (): Credential => file?.credential ?? caller.credential();
  if (!state || !(state.refusal || (!file && !promisesTimes(state) && flushesFirst(state, caller))))
    return current(credentialOf);
  const credential = credentialOf();
  return store(mount, state).then(() => current(() => credential));
}
