// CLOSE, DELEGRETURN, FREE_STATEID and a last LOCKU. Nobody waits for them, so they ride in other COMPOUNDs.
import type { Credential } from '../../base/credential.ts';
import { REJECTED_STATEID } from '../../client/calls/retry-policy.ts';
import type { SendOptions } from '../../client/compound-sender.ts';
import type { Request, Results } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { CLOSE, DELEGRETURN } from '../../protocol/operations/state.ts';
import { NfsError } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { inBackground, type Mount } from '../calls/mount.ts';
import type { FileState } from '../file-state.ts';
import type { OpenResult } from './open-request.ts';

export interface DeferredRelease {
  readonly request: Request;
  readonly credential: Credential;
  readonly epoch: number;
  phase: 'waiting' | 'riding' | 'taken';
  done: Promise<void> | undefined;
}

export function deferRelease(mount: Mount, state: FileState, credential: Credential, request: Request): void {
  const release: DeferredRelease = {
    request,
    credential,
    epoch: mount.epoch,
    phase: 'waiting',
    done: undefined,
  };
  state.releases = [...state.releases, release];
  const ride = mount.client.defer(credential, () => {
    if (release.phase === 'taken' || release.epoch !== mount.epoch) return [];
    release.phase = 'riding';
    return [PUTFH(state.inode.fileHandle), request];
  });
  release.done = inBackground(mount, 'release state', ride).then(() => {
    state.releases = state.releases.filter((other) => other !== release);
  });
}

/** Undoes an OPEN that worked in a call that failed, or that a soft mount had given up on. */
export function closeLateOpen(
  mount: Mount,
  credential: Credential,
  fileHandle: unknown,
  result: unknown,
): void {
  if (!fileHandle || !result) return;
  const { stateid, delegation } = result as OpenResult;
  const { epoch } = mount;
  const requests: Request[] = [CLOSE({ seqid: 0, stateid })];
  if ('stateid' in delegation && !mount.delegations.held.has(delegation.stateid.other)) {
    mount.delegations.ended.set(delegation.stateid.other, true);
    requests.push(DELEGRETURN(delegation.stateid));
  }
  // Separately, since a CLOSE that is sent a second time fails.
  for (const request of requests) {
    const build = (): Request[] => (mount.epoch === epoch ? [PUTFH(fileHandle as FileHandle), request] : []);
    void inBackground(mount, 'release state', mount.client.defer(credential, build));
  }
}

/** Resolves when the server has had the file's deferred releases. */
export async function finishReleases(mount: Mount, state: FileState | undefined): Promise<void> {
  const pending = state?.releases.filter(({ phase }) => phase !== 'taken') ?? [];
  if (pending.length === 0) return;
  mount.client.flushDeferred();
  await Promise.all(pending.map(({ done }) => done));
}

/**
 * Sends a COMPOUND of `size` requests that must come after the file's deferred releases: a REMOVE would make
 * their file handle stale, and a change would have our own delegation recalled. They lead it if they can.
 */
export async function sendAfterReleases<const T extends readonly Request[]>(
  mount: Mount,
  state: FileState | undefined,
  credential: Credential,
  requests: () => T,
  size: number,
  options: SendOptions = {},
): Promise<Results<T>> {
  const { client, epoch } = mount;
  const pending = state?.releases.filter((each) => each.phase !== 'taken' && each.epoch === epoch) ?? [];
  if (!state || pending.length === 0) return client.send(credential, requests, options);
  const canLead = pending.every((each) => each.phase === 'waiting' && each.credential.key === credential.key);
  if (!canLead || 1 + pending.length + size > client.limits.operations) {
    await finishReleases(mount, state);
    return client.send(credential, requests, options);
  }
  for (const release of pending) release.phase = 'taken';
  const lead = [PUTFH(state.inode.fileHandle), ...pending.map(({ request }) => request)];
  let reached = 0;
  const partial = (results: readonly unknown[]): void => {
    reached = Math.max(reached, results.length);
  };
  try {
    // A plain list, so that a stateid which the server no longer knows is only reported.
    const results = await client.send(credential, [...lead, ...requests()], { ...options, partial });
    return results.slice(lead.length) as Results<T>;
  } catch (error) {
    const sameEpoch = mount.epoch === epoch;
    // Whatever is not known to have run goes again, also after a timeout or a lapsed ticket. That does no harm.
    if (sameEpoch) {
      const settled = error instanceof NfsError && REJECTED_STATEID.has(error.status) ? reached : reached - 1;
      for (const { request } of pending.slice(Math.max(settled, 0)))
        deferRelease(mount, state, credential, request);
    }
    if (!(error instanceof NfsError) || (reached >= lead.length && sameEpoch)) throw error;
    await finishReleases(mount, state);
    return client.send(credential, requests, options);
  }
}
