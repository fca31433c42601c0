import { createHash } from 'node:crypto';
import { type ByteString, bytesOf } from '../base/byte-string.ts';
import { Status } from '../protocol/status.ts';
import { Changes } from './files/changes.ts';
import { Export } from './files/export.ts';
import { Listings } from './files/listing.ts';
import { Layouts } from './pnfs/layouts.ts';
import type { ServerSettings } from './settings.ts';
import { Clients } from './state/clients.ts';
import { Delegations } from './state/delegations.ts';
import { GracePeriod } from './state/grace-period.ts';
import { PersistentReplies } from './state/persistent-replies.ts';
import { States } from './state/states.ts';
import type { Store } from './state/store.ts';
import { TagCounts, type WorkCounts } from './tag-counts.ts';

/** The server from one start to the next stop. A restart keeps nothing of it but what is in the store. */
export class Instance {
  readonly settings: ServerSettings;
  /** Eight bytes that differ at every start, and begin every ID that the server gives out. */
  readonly boot: Buffer;
  /** so_major_id and the server scope. */
  readonly owner: ByteString;
  /** Changes whenever unstable data may have been lost (RFC 8881 section 18.32.3). */
  writeVerifier: ByteString;
  readonly grace: GracePeriod;
  readonly persistentReplies: PersistentReplies;
  readonly files: Export;
  readonly changes: Changes;
  readonly listings = new Listings();
  readonly clients: Clients;
  readonly states: States;
  readonly delegations: Delegations;
  readonly layouts: Layouts;
  readonly tags: TagCounts;
  /** Totals that outlast it. */
  readonly work: WorkCounts;
  stopped = false;

  constructor(settings: ServerSettings, store: Store, work: WorkCounts) {
    this.work = work;
    this.settings = settings;
    this.boot = Buffer.from(settings.random(8));
    this.writeVerifier = bytesOf(this.boot);
    this.grace = new GracePeriod(settings, store);
    try {
      this.persistentReplies = new PersistentReplies(settings, store);
    } catch (error) {
      this.grace.close();
      throw error;
    }
    const { secret, starts } = this.grace;
    this.owner =
      `nfs41-serve ${createHash('sha256').update(secret).digest('hex').slice(0, 32)}` as ByteString;
    this.files = settings.volatileHandles
      ? new Export(settings.directory, Buffer.concat([secret, this.boot]), Status.FHEXPIRED)
      : new Export(settings.directory, secret, Status.STALE);
    this.changes = new Changes(starts);
    const { boot, grace, persistentReplies, files, changes } = this;
    this.states = new States({ limits: settings.limits, boot, files, grace });
    this.delegations = new Delegations({ settings, files, changes, states: this.states });
    this.layouts = new Layouts({ settings, boot, files, changes, states: this.states });
    this.clients = new Clients({ settings, boot, grace, persistentReplies, states: this.states });
    this.tags = new TagCounts(settings);
  }

  stop(): void {
    this.stopped = true;
    this.clients.close();
    for (const state of this.states.all()) this.states.remove(state);
    this.grace.close();
    this.persistentReplies.close();
    this.tags.report();
    this.files.root.release();
  }
}
