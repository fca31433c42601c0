// When to grant, recall and revoke delegations (RFC 8881 section 10.4).

import { LRUCache } from 'lru-cache';
import { printable } from '../../base/byte-string.ts';
import { type Attributes, attributeMask } from '../../protocol/attributes.ts';
import { CB_GETATTR, CB_RECALL, CB_RECALL_ANY, RecallAnyType } from '../../protocol/operations/callbacks.ts';
import { SequenceFlag } from '../../protocol/operations/session.ts';
import { ShareAccess, WhyNoDelegation } from '../../protocol/operations/state.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { bitmapOf, type FileHandle } from '../../protocol/types.ts';
import type { Changes } from '../files/changes.ts';
import type { Export } from '../files/export.ts';
import type { ExportFile, FileKey } from '../files/export-file.ts';
import { refuse } from '../refusal.ts';
import type { ServerSettings } from '../settings.ts';
import type { ClientRecord, DelegationState, Revocation } from './client.ts';
import { type States, stateidOf } from './states.ts';

export const DELEGATION_REVOKED: Revocation = {
  status: Status.DELEG_REVOKED,
  flag: SequenceFlag.RECALLABLE_STATE_REVOKED,
};

/** A file that was fought over is not delegated again for this long. */
const QUIET_TIME = 30_000;
const RESEND_DELAY = 200;
const GETATTR_TIMEOUT = 1000;

export const getattrCallback = (fileHandle: FileHandle) =>
  CB_GETATTR({ fileHandle, attributes: attributeMask('change', 'size') });

export const recallAnyCallback = (objectsToKeep: number) =>
  CB_RECALL_ANY({ objectsToKeep, typeMask: bitmapOf([RecallAnyType.RDATA_DLG, RecallAnyType.WDATA_DLG]) });

interface DelegationsParts {
  readonly settings: ServerSettings;
  readonly files: Export;
  readonly changes: Changes;
  readonly states: States;
}

export class Delegations {
  private readonly server: DelegationsParts;
  private readonly recalledAt = new LRUCache<FileKey, number>({ max: 4096 });
  private readonly recalledAnyAt = new WeakMap<ClientRecord, number>();
  /** When each was last advised RECENTLY_USED, as a count. */
  private readonly usedAt = new WeakMap<DelegationState, number>();
  private uses = 0;

  constructor(server: DelegationsParts) {
    this.server = server;
  }

  /** Why the client cannot have one now, if there is a reason. */
  whyNone(client: ClientRecord, file: ExportFile, write: boolean): number | undefined {
    const { states, settings } = this.server;
    if (!settings.delegations || !client.callbackSession || !states.hasRoom(client))
      return WhyNoDelegation.RESOURCE;
    if (client.delegations.size >= settings.limits.delegationsPerClient) {
      this.makeRoom(client);
      return WhyNoDelegation.RESOURCE;
    }
    const contended =
      settings.clock.now() - (this.recalledAt.get(file.key) ?? -QUIET_TIME) < QUIET_TIME ||
      states.on(file, 'delegation').some((held) => held.client === client || held.write || write) ||
      states
        .on(file, 'open')
        .some((open) => open.client !== client && (write || open.access & ShareAccess.WRITE || open.deny));
    return contended ? WhyNoDelegation.CONTENTION : undefined;
  }

  /** The holder's cache hides its use of the file, but for this hint (draft-eisler-nfsv4-enterprise-apps-01 section 3). */
  recentlyUsed(client: ClientRecord, file: ExportFile): void {
    for (const held of this.server.states.on(file, 'delegation')) {
      if (held.client === client) this.usedAt.set(held, ++this.uses);
    }
  }

  /** Recalls what other clients hold that is in the way, and answers DELAY until it has come back. */
  recallConflicting(client: ClientRecord, file: ExportFile, changes: boolean): void {
    const conflicting = this.server.states
      .on(file, 'delegation')
      .filter((held) => held.client !== client && (changes || held.write));
    if (conflicting.length === 0) return;
    this.recalledAt.set(file.key, this.server.settings.clock.now());
    for (const delegation of conflicting) this.recall(delegation);
    refuse(Status.DELAY);
  }

  /** The holder has one lease to return it (section 10.4.5). */
  recall(delegation: DelegationState): void {
    if (delegation.recall) return;
    const { clock, leaseSeconds, log } = this.server.settings;
    const deadline = clock.after(leaseSeconds * 1000, () => {
      log.warning(
        `${printable(delegation.client.ownerId)} did not return a delegation, which is now revoked`,
      );
      this.server.states.revoke(delegation, DELEGATION_REVOKED);
    });
    delegation.recall = { deadline, acknowledged: false };
    void this.sendRecall(delegation);
  }

  /** Call when the client has gained a backchannel. */
  resendRecalls(client: ClientRecord): void {
    for (const delegation of client.delegations) void this.sendRecall(delegation);
  }

  /**
   * Asks another client that holds a write delegation whether it has changed the file. If it does not
   * say, the delegation is recalled and the caller gets DELAY. It knows the size better (section 10.4.3).
   */
  async getattrFromHolder(delegation: DelegationState): Promise<Attributes | undefined> {
    const { changes, files, settings } = this.server;
    const { file } = delegation.on;
    const backchannel = delegation.client.callbackSession?.backchannel;
    const request = getattrCallback(files.handleOf(file.key));
    const answer = await new Promise<Attributes | undefined>((resolve) => {
      if (!backchannel) return resolve(undefined);
      const timer = settings.clock.after(GETATTR_TIMEOUT, () => resolve(undefined));
      backchannel
        .send([request], delegation.grantedBy)
        .then(
          ([values]) => resolve(values),
          () => resolve(undefined),
        )
        .finally(() => timer.cancel());
    });
    if (!delegation.client.delegations.has(delegation)) return undefined;
    if (!answer) {
      this.recall(delegation);
      refuse(Status.DELAY);
    }
    if (answer.change === delegation.knownChange && answer.size === file.stat().size) return undefined;
    changes.movePast(file, changes.of(file));
    return { size: answer.size };
  }

  private async sendRecall(delegation: DelegationState): Promise<void> {
    const { client, recall, on, grantedBy } = delegation;
    const session = client.callbackSession;
    if (!recall || recall.acknowledged || !client.delegations.has(delegation)) return;
    if (!session || recall.sentOn === session) return;
    recall.sentOn = session;
    const fileHandle = this.server.files.handleOf(on.file.key);
    try {
      await session.backchannel.send(
        [CB_RECALL({ stateid: stateidOf(delegation), truncate: false, fileHandle })],
        grantedBy,
      );
      recall.acknowledged = true;
    } catch (error) {
      if (recall.sentOn !== session || !client.delegations.has(delegation)) return;
      recall.sentOn = undefined;
      const delay = hasStatus(error, Status.CB_PATH_DOWN) ? 0 : RESEND_DELAY;
      this.server.settings.clock.after(delay, () => void this.sendRecall(delegation));
    }
  }

  /** Takes half of them back, and spares those last advised RECENTLY_USED. Without such advice the client chooses (section 20.6). */
  private makeRoom(client: ClientRecord): void {
    const now = this.server.settings.clock.now();
    if (now - (this.recalledAnyAt.get(client) ?? -QUIET_TIME) < QUIET_TIME) return;
    this.recalledAnyAt.set(client, now);
    const keep = client.delegations.size >> 1;
    const rank = (delegation: DelegationState): number => this.usedAt.get(delegation) ?? 0;
    const ranked = [...client.delegations].sort((a, b) => rank(a) - rank(b));
    if (ranked.some((delegation) => rank(delegation) > 0)) {
      for (const delegation of ranked.slice(0, ranked.length - keep)) this.recall(delegation);
      return;
    }
    const request = recallAnyCallback(keep);
    client.callbackSession?.backchannel.send([request]).catch(() => {});
  }
}
