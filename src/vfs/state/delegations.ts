// Taking and returning delegations (RFC 8881 section 10.4).
import type { Credential } from '../../base/credential.ts';
import type { DropReason } from '../../cache/drops.ts';
import { REJECTED_STATEID } from '../../client/calls/retry-policy.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { DELEGRETURN, type OpenDelegation } from '../../protocol/operations/state.ts';
import type { FileHandle, Stateid } from '../../protocol/types.ts';
import type { Caches } from '../attributes/caches.ts';
import { dropData } from '../attributes/trust.ts';
import type { FileState, Inode, OpenFile } from '../inodes/inode.ts';
import type { LockHolder } from '../locks/lock-holders.ts';
import type { Delegation } from '../server/delegation-table.ts';
import type { ServerState } from '../server/server-state.ts';
import { deferRelease, finishReleases } from './deferred-releases.ts';
import { newest } from './open-request.ts';
import { loseLocks, transferState } from './state-transfer.ts';
import { statusesOf } from './stateid-test.ts';

const SWEEP_INTERVAL = 30_000;

export function wantsDelegation(
  caches: Caches,
  { client, delegations }: ServerState<FileState>,
  state?: FileState,
): boolean {
  return caches.settings.delegations && client.hasBackchannel && !delegations.closed && !state?.delegation;
}

/** Takes in what an OPEN granted. Call it once the attributes of the same reply have been applied. */
export function acceptDelegation(
  caches: Caches,
  state: FileState,
  credential: Credential,
  granted: OpenDelegation,
): void {
  const { server } = state.inode;
  const table = server.delegations;
  if (granted.kind !== 'read' && granted.kind !== 'write') {
    if (wantsDelegation(caches, server, state)) table.withheld++;
    return;
  }
  table.granted++;
  const stateid = newest(granted.stateid);
  if (table.ended.has(stateid.other) || table.held.has(stateid.other)) return;
  if (state.delegation) {
    table.ended.set(stateid.other, true);
    deferRelease(state, credential, DELEGRETURN(stateid));
    return;
  }
  // What we write under another handle of the file would have nothing recalled.
  const unwanted =
    granted.recall ||
    !wantsDelegation(caches, server, state) ||
    server.openOwners.hasSeveralHandles(state.inode);
  const write = granted.kind === 'write';
  const delegation: Delegation<FileState> = {
    state,
    stateid,
    ino: state.inode.ino,
    write,
    firstChange: state.inode.change,
    credential,
    phase: 'held',
    returned: undefined,
    usedAt: caches.clock.now(),
    doubted: false,
  };
  table.add(delegation);
  state.delegation = delegation;
  state.journal?.state(state);
  if (unwanted) void returnDelegation(caches, delegation, 'recalled');
  else trimDelegations(caches, server, caches.settings.maxDelegations);
  if (server.client.releasesNeedTicket) sweepLater(caches, server);
}

/** Returns idle ones while that still can be done. Once the ticket has ended, a recall would go unanswered. */
function sweepLater(caches: Caches, server: ServerState<FileState>): void {
  const table = server.delegations;
  if (table.closed || table.held.size === 0) return;
  table.idleSweep ??= caches.clock.after(SWEEP_INTERVAL, () => {
    table.idleSweep = undefined;
    for (const delegation of table.held.values()) {
      const unopened = delegation.state.opens.size === 0;
      if (unopened && delegation.idle) void returnDelegation(caches, delegation, 'ours');
      delegation.idle = unopened;
    }
    sweepLater(caches, server);
  });
}

/** Returns the least recently used until `keep` are left. */
export function trimDelegations(caches: Caches, server: ServerState<FileState>, keep: number): void {
  let excess = server.delegations.held.size - keep;
  for (const delegation of server.delegations.held.values()) {
    if (excess-- <= 0) return;
    void returnDelegation(caches, delegation, 'ours');
  }
}

/** A recall may not have reached us, and the server may have gone on without a word. */
export function giveUpDelegations(caches: Caches, server: ServerState<FileState>): void {
  for (const delegation of server.delegations.held.values()) {
    delegation.doubted = true;
    if (delegation.phase === 'held') distrust(caches, delegation.state);
    void returnDelegation(caches, delegation, 'recalled');
  }
}

/**
 * CB_RECALL. One that we do not know goes back at once, since nothing hangs on it: the recall overtook
 * the OPEN reply (RFC 8881 section 2.10.6.3), or that reply was lost.
 */
export function recall(
  caches: Caches,
  server: ServerState<FileState>,
  fileHandle: FileHandle,
  stateid: Stateid,
): void {
  const { delegations, client, epoch } = server;
  const delegation = delegations.held.get(stateid.other);
  if (delegation) {
    delegations.onRecall?.(delegation.state);
    return void returnDelegation(caches, delegation, 'recalled');
  }
  if (!delegations.ended.has(stateid.other)) {
    delegations.ended.set(stateid.other, true);
    const requests = [PUTFH(fileHandle), DELEGRETURN(stateid)];
    void server.tasks.run(
      'return a delegation',
      client.defer(client.machine, () => (server.epoch === epoch ? requests : [])),
    );
  }
  client.flushDeferred();
}

/** Resolves when the DELEGRETURN is among the file's deferred releases. Never rejects. */
export async function returnDelegation(
  caches: Caches,
  delegation: Delegation<FileState>,
  why: 'recalled' | 'ours',
): Promise<void> {
  const { state } = delegation;
  delegation.phase = 'returning';
  delegation.returned ??= state.inode.server.tasks.run('return a delegation', handOver(caches, delegation));
  await delegation.returned;
  if (why === 'ours') return;
  state.inode.server.client.flushDeferred();
  distrust(caches, state, 'delegation_ended');
}

/** False if it was gone already. */
export function forgetDelegation(delegation: Delegation<FileState>): boolean {
  const table = delegation.state.inode.server.delegations;
  const held = table.remove(delegation);
  if (table.held.size === 0) table.stopSweeping();
  if (held) delegation.state.delegation = undefined;
  delegation.state.journal?.state(delegation.state);
  return held;
}

/** Another client is about to change the file, or may have. */
export function distrust(caches: Caches, state: FileState, reason: DropReason = 'lost_state'): void {
  state.inode.freshness.expire();
  dropData(caches, state.inode, reason);
  caches.kernel.dropAttributes(state.inode);
}

/** RFC 8881 section 10.4.4: the server must first have our data, opens and locks. */
async function handOver(caches: Caches, delegation: Delegation<FileState>): Promise<void> {
  const { state, stateid } = delegation;
  try {
    if (state.opens.size === 0) return;
    // Before the data, which may take longer than the server waits.
    await state.lockTable().mutex.run(() => sendLocalState(caches, delegation));
    if (delegation.write) {
      await caches.kernel.writeBack(state.inode, 'delegation return');
      await state.data.flush();
    }
  } finally {
    if (forgetDelegation(delegation)) deferRelease(state, delegation.credential, DELEGRETURN(stateid));
  }
}

/** Whether the server may have dropped it and yet grant our locks, since no OPEN names it. */
function isUnproven({ doubted, state }: Delegation<FileState>): boolean {
  return (
    doubted ||
    !state.inode.server.client.hasBackchannel ||
    state.inode.volume.lacking.has('CLAIM_DELEGATE_CUR')
  );
}

async function sendLocalState(caches: Caches, delegation: Delegation<FileState>): Promise<void> {
  const { client } = delegation.state.inode.server;
  const { state, stateid } = delegation;
  const stillHeld = (): boolean => state.delegation === delegation;
  // If the delegation was revoked first, another client may have held these locks in between. The reply
  // that granted them says so, and starts a check of our state, for which any call waits.
  const doubtful: LockHolder<OpenFile>[] = [];
  await transferState(caches, state.inode.server, [state], {
    send: client.send,
    reclaim: false,
    current: stillHeld,
    under: stateid,
    locked(holder: LockHolder<OpenFile>): void {
      if (client.leaseValid && !isUnproven(delegation)) holder.where = 'server';
      else doubtful.push(holder);
    },
  });
  if (doubtful.length === 0) return;
  const through = { fileHandle: state.inode.fileHandle, credential: delegation.credential };
  // Locks that nothing vouches for count as lost.
  const dropped = await statusesOf(client.send, client.machine, [[stateid, through]]).then(
    ([status = 0]) => REJECTED_STATEID.has(status),
    () => true,
  );
  for (const holder of stillHeld() ? doubtful : []) {
    if (dropped) loseLocks(caches, holder);
    else if (holder.where === 'local') holder.where = 'server';
  }
}

/** Before a change of ours that would have the delegation recalled. A write delegation can stay for a write. */
export async function yieldDelegation(
  caches: Caches,
  state: FileState | undefined,
  keepWrite = false,
): Promise<void> {
  const delegation = state?.delegation;
  if (delegation && !(keepWrite && delegation.write)) await returnDelegation(caches, delegation, 'ours');
}

/** A server with several handles for one file recalls nothing for what we do under another (RFC 8881 section 10.3.4). */
export function yieldTwinsDelegation(caches: Caches, inode: Inode): Promise<void> | undefined {
  const delegation = inode.server.delegations.byFile.get(inode.ino);
  if (!delegation || delegation.state.inode === inode) return undefined;
  return returnDelegation(caches, delegation, 'recalled').then(() => finishReleases(delegation.state));
}
