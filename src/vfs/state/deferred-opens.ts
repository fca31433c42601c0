// Under `nocto` a file whose data is cached is opened without the server, which hears of it only when it is needed.
import { hasErrno } from '../../base/errors.ts';
import type { Caches } from '../attributes/caches.ts';
import { noticingStale } from '../attributes/trust.ts';
import type { FileState, OpenFile } from '../inodes/inode.ts';
import { acceptDelegation, distrust } from './delegations.ts';
import { transferState } from './state-transfer.ts';

/** They keep later reads working if the file loses its mode or its name. A lock makes its own. */
export function sendDeferredOpens(caches: Caches, state: FileState): void {
  const { server } = state.inode;
  const files = [...state.opens].filter(({ openDeferred }) => openDeferred);
  for (const file of files) file.openDeferred = false;
  // The return of a delegation, or the recovery of locks, sends every open by itself.
  const current = (): boolean =>
    !state.delegation &&
    !state.locks?.localHolders().length &&
    files.some(({ onServer, closing }) => onServer === 'local' && !closing);
  if (!current()) return;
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
  void server.tasks.run('open a file', sending);
}

/** Before a change of rights, which must not take the file from those who have it open. */
export async function finishDeferredOpens(caches: Caches, state: FileState): Promise<void> {
  sendDeferredOpens(caches, state);
  await state.locks?.mutex.busy;
}

/** If the server refuses a call on an open file, the next open has to ask, or it would lead to the same refusal. */
export function noticingRefusal<T>(caches: Caches, { inode }: OpenFile, call: Promise<T>): Promise<T> {
  if (caches.settings.closeToOpen) return call;
  return noticingStale(caches, inode, call).catch((error: unknown) => {
    if (hasErrno(error, 'EACCES')) inode.freshness.expire();
    throw error;
  });
}

/** For a call that needs the server's data. It goes under the anonymous stateid, and does not wait for the OPEN. */
export function afterMiss<T>(caches: Caches, file: OpenFile, call: Promise<T>): Promise<T> {
  if (file.openDeferred) sendDeferredOpens(caches, file.state);
  return noticingRefusal(caches, file, call);
}
