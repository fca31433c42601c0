// The grace period, and the record of who may reclaim in it (RFC 8881 section 8.4.2).
import { createHash } from 'node:crypto';
import type { ByteString } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import { messageOf } from '../../base/log.ts';
import { Status } from '../../protocol/status.ts';
import { refuse } from '../refusal.ts';
import type { ServerSettings } from '../settings.ts';
import type { ClientRecord } from './client.ts';
import type { Store } from './store.ts';

interface ServerRecord {
  secret: string;
  starts: number;
  /** Hashes of the client owners that may hold state. */
  clients: string[];
}

function nameOf(ownerId: ByteString): string {
  return createHash('sha256').update(ownerId, 'latin1').digest('hex');
}

export class GracePeriod {
  /** The same at every start. It signs file handles, and the server's owner is derived from it. */
  readonly secret: Buffer;
  readonly starts: number;
  private readonly settings: ServerSettings;
  private readonly store: Store;
  private readonly recorded: Set<string>;
  /** Clients from before the restart that have not finished reclaiming. */
  private readonly awaited: Set<string>;
  private readonly timer: Timer | undefined;

  constructor(settings: ServerSettings, store: Store) {
    const last = store.read<ServerRecord>(
      'server',
      ({ secret, starts, clients }) =>
        /^[\da-f]{64}$/.test(secret ?? '') && Number.isInteger(starts) && Array.isArray(clients),
    );
    this.settings = settings;
    this.store = store;
    this.secret = last ? Buffer.from(last.secret, 'hex') : settings.random(32);
    this.starts = (last?.starts ?? 0) + 1;
    this.recorded = new Set(last?.clients);
    this.awaited = new Set(last?.clients);
    this.save();
    if (!this.inGrace) return;
    settings.log.info(
      `grace period: ${this.awaited.size} client(s) have ${settings.leaseSeconds} s to reclaim`,
    );
    this.timer = settings.clock.after(settings.leaseSeconds * 1000, () => this.endGrace());
  }

  get inGrace(): boolean {
    return this.awaited.size > 0;
  }

  /** For whatever could collide with state that has yet to be reclaimed. */
  requireOver(): void {
    if (this.inGrace) refuse(Status.GRACE);
  }

  /** For a request that takes a lock of any kind (section 18.51.3). */
  admit(client: ClientRecord, reclaim: boolean): void {
    if (reclaim) {
      if (!this.inGrace || client.reclaimComplete) refuse(Status.NO_GRACE);
      if (!this.awaited.has(nameOf(client.ownerId))) refuse(Status.RECLAIM_BAD);
    } else if (this.inGrace || !client.reclaimComplete) refuse(Status.GRACE);
  }

  complete(client: ClientRecord): void {
    this.record(client);
    client.reclaimComplete = true;
    if (this.awaited.delete(nameOf(client.ownerId)) && !this.inGrace) this.endGrace();
  }

  /** Lets the client reclaim after the next restart. */
  record(client: ClientRecord): void {
    const name = nameOf(client.ownerId);
    if (this.recorded.has(name)) return;
    this.recorded.add(name);
    try {
      this.save();
    } catch (error) {
      this.recorded.delete(name);
      throw error;
    }
  }

  /** Others may now take what it held, so it must not reclaim after a restart (section 8.4.3). */
  forget(client: ClientRecord): void {
    const name = nameOf(client.ownerId);
    if (!this.awaited.has(name) && this.recorded.delete(name)) this.saveOrLog();
  }

  close(): void {
    this.timer?.cancel();
  }

  private endGrace(): void {
    this.timer?.cancel();
    for (const name of this.awaited) this.recorded.delete(name);
    this.awaited.clear();
    this.saveOrLog();
    this.settings.log.info('the grace period is over');
  }

  private save(): void {
    const record = { secret: this.secret.toString('hex'), starts: this.starts, clients: [...this.recorded] };
    this.store.write('server', record satisfies ServerRecord);
  }

  private saveOrLog(): void {
    try {
      this.save();
    } catch (error) {
      this.settings.log.error(messageOf(error));
    }
  }
}
