// Taking and returning delegations (RFC 8881 section 10.4).
import type { Credential } from '../../base/credential.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { DELEGRETURN, type OpenDelegation } from '../../protocol/operations/state.ts';
import type { FileHandle, Stateid } from '../../protocol/types.ts';
import { expire } from '../attributes/attribute-cache.ts';
import { inBackground, type Mount } from '../calls/mount.ts';
import type { FileState } from '../file-state.ts';
import { dropData } from '../kernel/kernel-cache.ts';
import type { LockHolder } from '../locks/lock-holders.ts';
import { locksOf } from '../locks/lock-table.ts';
import type { Delegation } from '../server/delegation-table.ts';
import { deferRelease } from './deferred-releases.ts';
import { newest } from './open-request.ts';
import { transferState } from './state-transfer.ts';

const DELEGATION_LIMIT = 4096;
/** One that has not been used for this long goes back. */
const IDLE_TIME = 60_000;

export function wantsDelegation(mount: Mount, state: FileState | undefined): boolean {
  return (
    mount.settings.delegations &&
    mount.client.hasBackchannel &&
    !mount.delegations.closed &&
    !state?.delegation
  );
}

/** Takes in what an OPEN granted. Call it once the attributes of the same reply have been applied. */
export function acceptDelegation(
  mount: Mount,
  state: FileState,
  credential: Credential,
  granted: OpenDelegation,
): void {
  if (granted.kind !== 'read' && granted.kind !== 'write') return;
  const table = mount.delegations;
  const stateid = newest(granted.stateid);
  if (table.ended.has(stateid.other) || table.held.has(stateid.other)) return;
  if (state.delegation) {
    table.ended.set(stateid.other, true);
    deferRelease(mount, state, credential, DELEGRETURN(stateid));
    return;
  }
  const unwanted = granted.recall || !wantsDelegation(mount, state);
  const write = granted.kind === 'write';
  const delegation: Delegation = {
    state,
    stateid,
    write,
    credential,
    phase: 'held',
    returned: undefined,
    usedAt: mount.clock.now(),
  };
  table.add(delegation);
  if (unwanted) void returnDelegation(mount, delegation, 'recalled');
  else trimDelegations(mount, DELEGATION_LIMIT);
  table.idleSweep ??= mount.clock.after(IDLE_TIME, () => returnIdle(mount));
}

/** Returns the least recently used until `keep` are left. */
export function trimDelegations(mount: Mount, keep: number): void {
  let excess = mount.delegations.held.size - keep;
  for (const delegation of mount.delegations.held.values()) {
    if (excess-- <= 0) return;
    void returnDelegation(mount, delegation, 'ours');
  }
}

function returnIdle(mount: Mount): void {
  const table = mount.delegations;
  for (const delegation of table.held.values()) {
    const idle = delegation.state.opens.size === 0 && mount.clock.now() - delegation.usedAt >= IDLE_TIME;
    if (idle) void returnDelegation(mount, delegation, 'ours');
  }
  table.idleSweep =
    table.held.size > 0 ? mount.clock.after(IDLE_TIME / 2, () => returnIdle(mount)) : undefined;
}

/**
 * CB_RECALL. One that we do not know goes back at once, since nothing hangs on it: the recall overtook
 * the OPEN reply (RFC 8881 section 2.10.6.3), or that reply was lost.
 */
export function recall(mount: Mount, fileHandle: FileHandle, stateid: Stateid): void {
  const { delegations, client, epoch } = mount;
  const delegation = delegations.held.get(stateid.other);
  if (delegation) return void returnDelegation(mount, delegation, 'recalled');
  if (!delegations.ended.has(stateid.other)) {
    delegations.ended.set(stateid.other, true);
    const requests = [PUTFH(fileHandle), DELEGRETURN(stateid)];
    void inBackground(
      mount,
      'return a delegation',
      client.defer(client.machine, () => (mount.epoch === epoch ? requests : [])),
    );
  }
  client.flushDeferred();
}

/** Resolves when the DELEGRETURN is among the file's deferred releases. Never rejects. */
export async function returnDelegation(
  mount: Mount,
  delegation: Delegation,
  why: 'recalled' | 'ours',
): Promise<void> {
  const { state } = delegation;
  delegation.phase = 'returning';
  delegation.returned ??= inBackground(mount, 'return a delegation', handOver(mount, delegation));
  await delegation.returned;
  if (why === 'ours') return;
  mount.client.flushDeferred();
  distrust(mount, state);
}

/** Another client is about to change the file, or may have. */
export function distrust(mount: Mount, state: FileState): void {
  expire(mount, state.inode);
  dropData(mount, state.inode);
  mount.kernel.invalidateAttributes(state.inode.node);
}

/** RFC 8881 section 10.4.4: the server must first have our data, opens and locks. */
async function handOver(mount: Mount, delegation: Delegation): Promise<void> {
  const { state, stateid } = delegation;
  try {
    if (state.opens.size === 0) return;
    // Before the data, which may take longer than the server waits.
    await locksOf(state).mutex.run(() => sendLocalState(mount, delegation));
    if (delegation.write) {
      // This also has the kernel write out mapped pages.
      await mount.kernel.invalidateData(state.inode.node);
      await state.data.flush();
    }
  } finally {
    if (mount.delegations.remove(delegation))
      deferRelease(mount, state, delegation.credential, DELEGRETURN(stateid));
  }
}

async function sendLocalState(mount: Mount, delegation: Delegation): Promise<void> {
  const { client } = mount;
  const { state, stateid } = delegation;
  const stillHeld = (): boolean => state.delegation === delegation;
  // If the delegation was revoked first, another client may have held these locks in between. The reply
  // that granted them says so, and starts a check of our state, for which any call waits.
  const doubtful: LockHolder[] = [];
  await transferState(mount, [state], {
    send: client.send,
    reclaim: false,
    current: stillHeld,
    claim: () => ({ kind: 'delegCurFh', stateid }),
    locked(holder: LockHolder): void {
      if (client.leaseValid) holder.where = 'server';
      else doubtful.push(holder);
    },
  });
  if (doubtful.length > 0) await client.send(client.machine, []).catch(() => {});
  for (const holder of doubtful) if (stillHeld() && holder.where === 'local') holder.where = 'server';
}

/** Before a change of ours that would have the delegation recalled. A write delegation can stay for a change of data. */
export async function yieldDelegation(
  mount: Mount,
  state: FileState | undefined,
  keepWrite = false,
): Promise<void> {
  const delegation = state?.delegation;
  if (delegation && !(keepWrite && delegation.write)) await returnDelegation(mount, delegation, 'ours');
}
