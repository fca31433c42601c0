import { ANONYMOUS_STATEID, type Stateid } from '../../protocol/types.ts';
import type { OpenFile } from '../inodes/inode.ts';

/** Has the cache bring back its `recently_used` data, with the rights of a user who has opened the file to read. */
export function refetchKept(file: OpenFile): void {
  const { state, fileHandle, credential } = file;
  state.data.refetch(() => ({
    fileHandle,
    credential,
    // The fetch goes on after the close.
    stateid: (_writing: boolean, offset?: bigint, length?: number): Stateid =>
      file.closing
        ? (state.delegationFor(credential, false)?.stateid ?? ANONYMOUS_STATEID)
        : file.stateid(false, offset, length),
  }));
}
