// Under `nocto` a file whose data is cached is opened without the server, which hears of it only when it is needed.
import type { Caches } from '../attributes/caches.ts';
import type { FileState, OpenFile } from '../inodes/inode.ts';
import { acceptDelegation, distrust } from './delegations.ts';
import { transferState } from './state-transfer.ts';

/**
 * For a read that the cache cannot answer. That one goes under the anonymous stateid and does not wait. The
 * open keeps the later ones working if the file loses its mode or its name. A lock makes its own.
 */
export function sendDeferredOpen(caches: Caches, file: OpenFile): Promise<void> | undefined {
  const { state } = file;
  const { server } = state.inode;
  file.openDeferred = false;
  const current = (): boolean => !state.delegation && !state.locks?.holders.size && !file.closing;
  if (file.onServer !== 'local' || !current()) return undefined;
  const sending = state.lockTable().mutex.run(() =>
    transferState(caches, server, [state], {
      send: server.client.send,
      reclaim: false,
      current,
      opened({ credential }, result): void {
        if (!result || !('stateid' in result.delegation)) return;
        // It was not asked for, and no attributes came with it.
        distrust(caches, state);
        acceptDelegation(caches, state, credential, result.delegation);
      },
    }),
  );
  return server.tasks.run('open a file', sending);
}

/** Before a change of rights, which must not take the file from those who have it open. */
export async function sendDeferredOpens(caches: Caches, state: FileState): Promise<void> {
  for (const file of [...state.opens]) if (file.openDeferred) await sendDeferredOpen(caches, file);
}
