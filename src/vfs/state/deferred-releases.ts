// CLOSE, DELEGRETURN, FREE_STATEID and a last LOCKU. Nobody waits for them, so they are piggybacked on other COMPOUNDs.
import type { Credential } from '../../base/credential.ts';
import { REJECTED_STATEID } from '../../client/calls/retry-policy.ts';
import type { SendOptions } from '../../client/compound-sender.ts';
import type { Request, Results } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { CLOSE, DELEGRETURN } from '../../protocol/operations/state.ts';
import { NfsError } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { DeferredRelease, FileState } from '../inodes/inode.ts';
import type { OpenOwner } from '../server/open-owners.ts';
import type { ServerState } from '../server/server-state.ts';
import type { OpenResult } from './open-request.ts';

export function deferRelease(
  state: FileState,
  credential: Credential,
  request: Request,
  owner?: OpenOwner,
): Promise<void> {
  const { server } = state.inode;
  const release: DeferredRelease = {
    request,
    credential,
    epoch: server.epoch,
    phase: 'waiting',
    done: undefined,
    owner,
  };
  state.releases = [...state.releases, release];
  state.journal?.release(state, release, true);
  const sent = server.client.defer(credential, () => {
    if (release.phase === 'taken' || release.epoch !== server.epoch) return [];
    release.phase = 'piggybacked';
    return [PUTFH(state.inode.fileHandle), request];
  });
  release.done = track(server, sent, () => release.phase !== 'taken' && owner).then(() => {
    state.releases = state.releases.filter((other) => other !== release);
    if (release.phase !== 'taken') state.journal?.release(state, release, false);
  });
  return release.done;
}

/** An owner whose CLOSE may yet be sent is never used again: that CLOSE would end the next open. */
function track(
  server: ServerState<FileState>,
  sent: Promise<boolean>,
  ownerToFree: () => OpenOwner | undefined | false,
): Promise<void> {
  const done: Promise<void> = sent.then((over) => {
    const owner = over && ownerToFree();
    if (owner) server.openOwners.free(owner);
    server.releases.delete(done);
  });
  server.releases.add(done);
  return server.tasks.run('release state', done);
}

/** Undoes an OPEN that worked in a call that failed, or that a soft mount had given up on. */
export function closeLateOpen(
  server: ServerState<FileState>,
  credential: Credential,
  fileHandle: FileHandle | undefined,
  result: OpenResult | undefined,
  owner?: OpenOwner,
): void {
  if (!fileHandle || !result) return;
  const { stateid, delegation } = result;
  const { epoch } = server;
  // An OPEN by name may only have joined one of ours, which must stay.
  const holder = server.openOwners.holderOf(stateid);
  const requests: Request[] = holder && holder !== owner ? [] : [CLOSE({ seqid: 0, stateid })];
  if ('stateid' in delegation && !server.delegations.held.has(delegation.stateid.other)) {
    server.delegations.ended.set(delegation.stateid.other, true);
    requests.push(DELEGRETURN(delegation.stateid));
  }
  // Separately, since a CLOSE that is sent a second time fails.
  for (const request of requests) {
    const build = (): Request[] => (server.epoch === epoch ? [PUTFH(fileHandle), request] : []);
    void track(server, server.client.defer(credential, build), () => request.operation === CLOSE && owner);
  }
}

/** Resolves when the server has had the file's deferred releases. */
export async function finishReleases(state: FileState | undefined): Promise<void> {
  const pending = state?.releases.filter(({ phase }) => phase !== 'taken') ?? [];
  if (pending.length === 0) return;
  state?.inode.server.client.flushDeferred();
  await Promise.all(pending.map(({ done }) => done));
}

/**
 * Sends a COMPOUND that must come after the file's deferred releases: a REMOVE would make
 * their file handle stale, and a change would have our own delegation recalled. They lead it if they can.
 */
export async function sendAfterReleases<const T extends readonly Request[]>(
  server: ServerState<FileState>,
  state: FileState | undefined,
  credential: Credential,
  requests: T,
  options: SendOptions = {},
): Promise<Results<T>> {
  const { client, epoch } = server;
  const pending = state?.releases.filter((each) => each.phase !== 'taken' && each.epoch === epoch) ?? [];
  if (!state || pending.length === 0) return client.send(credential, () => requests, options);
  const canLead = pending.every((each) => each.phase === 'waiting' && each.credential.key === credential.key);
  if (!canLead || 1 + pending.length + requests.length > client.limits.operations) {
    await finishReleases(state);
    return client.send(credential, () => requests, options);
  }
  for (const release of pending) release.phase = 'taken';
  const lead = [PUTFH(state.inode.fileHandle), ...pending.map(({ request }) => request)];
  // A plain list, so that a stateid which the server no longer knows is only reported.
  const outcome = await client.trySend<readonly Request[]>(credential, [...lead, ...requests], options);
  const error = outcome.ok ? undefined : outcome.error;
  const reached = outcome.results.length;
  for (const release of pending) state.journal?.release(state, release, false);
  const sameEpoch = server.epoch === epoch;
  // Whatever is not known to have run goes again, also after a timeout or a lapsed ticket. That does no harm.
  const settled = error instanceof NfsError && REJECTED_STATEID.has(error.status) ? reached : reached - 1;
  for (const [index, { request, owner }] of pending.entries()) {
    if (sameEpoch && index >= settled) deferRelease(state, credential, request, owner);
    else if (owner) server.openOwners.free(owner);
  }
  if (outcome.ok) return outcome.results.slice(lead.length) as Results<T>;
  if (!(error instanceof NfsError) || (reached >= lead.length && sameEpoch)) throw error;
  await finishReleases(state);
  return client.send(credential, () => requests, options);
}
