// Some servers neither rename nor remove what is open, or has an open file below it (RFC 8881 section 15.1.4.5).
import { sleep } from '../../base/clock.ts';
import { backOff } from '../../client/back-off.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import type { Caches } from '../attributes/caches.ts';
import type { Inode } from '../inodes/inode.ts';
import { returnDelegation } from '../state/delegations.ts';

/** close(2) returns before the kernel has told us. The waits between the tries come to 0.7 s. */
const TRIES = 5;

/** Runs a REMOVE or RENAME in `directory`, again after FILE_OPEN once the server has had all that we have closed. */
export async function despiteClosedFiles<T>(
  caches: Caches,
  directory: Inode,
  change: () => Promise<T>,
): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await change();
    } catch (error) {
      if (!hasStatus(error, Status.FILE_OPEN) || tries === TRIES) throw error;
      if (tries > 1) await sleep(caches.clock, backOff(tries - 2));
      await releaseClosedFiles(caches, directory);
    }
  }
}

async function releaseClosedFiles(caches: Caches, directory: Inode): Promise<void> {
  const { client, delegations, releases } = directory.server;
  const unused = [...delegations.held.values()].filter(
    ({ state }) => state.opens.size === 0 && state.inode.lineage().includes(directory),
  );
  await Promise.all(unused.map((delegation) => returnDelegation(caches, delegation, 'ours')));
  client.flushDeferred();
  await Promise.all(releases);
}
