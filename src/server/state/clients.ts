// Client IDs, their sessions and their leases (RFC 8881 sections 2.4, 2.10 and 8.3).
import { type ByteString, bytesOf, printable } from '../../base/byte-string.ts';
import type { ChannelAttrs } from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import { refuse } from '../refusal.ts';
import type { ServerSettings } from '../settings.ts';
import { CallbackChannel } from './backchannel.ts';
import { type ClientIdentity, ClientRecord, ServerSession } from './client.ts';
import type { GracePeriod } from './grace-period.ts';
import type { PersistentReplies } from './persistent-replies.ts';
import type { States } from './states.ts';

interface ClientsParts {
  readonly settings: ServerSettings;
  readonly boot: Buffer;
  readonly grace: GracePeriod;
  readonly persistentReplies: PersistentReplies;
  readonly states: States;
}

export class Clients {
  readonly byId = new Map<bigint, ClientRecord>();
  readonly sessions = new Map<ByteString, ServerSession>();
  private readonly server: ClientsParts;
  private nextId: bigint;

  constructor(server: ClientsParts) {
    this.server = server;
    this.nextId = BigInt(server.boot.readUInt32BE()) << 32n;
  }

  get(id: bigint): ClientRecord {
    return this.byId.get(id) ?? refuse(Status.STALE_CLIENTID);
  }

  session(id: ByteString): ServerSession {
    return this.sessions.get(id) ?? refuse(Status.BADSESSION);
  }

  ofOwner(ownerId: ByteString, confirmed: boolean): ClientRecord | undefined {
    return [...this.byId.values()].find(
      (client) => client.ownerId === ownerId && client.confirmed === confirmed,
    );
  }

  create(identity: ClientIdentity): ClientRecord {
    if (this.byId.size >= this.server.settings.limits.clients) {
      // Client IDs that never made a session must not keep a real client out.
      this.remove([...this.byId.values()].find((client) => !client.confirmed) ?? refuse(Status.DELAY));
    }
    const client = new ClientRecord(++this.nextId, identity);
    this.byId.set(client.id, client);
    this.renew(client);
    this.watchLease(client);
    return client;
  }

  renew(client: ClientRecord): void {
    client.renewedAt = this.server.settings.clock.now();
  }

  /** How many slots a session may have, given what the reply caches of the others can come to. */
  slotsAvailable(cachedReply: number, except?: ServerSession): number {
    let left = this.server.settings.limits.replyCaches;
    for (const session of this.sessions.values()) {
      if (session !== except) left -= session.fore.maxRequests * session.fore.maxResponseSizeCached;
    }
    return Math.floor(left / Math.max(cachedReply, 1));
  }

  newSession(client: ClientRecord, fore: ChannelAttrs, back: ChannelAttrs): ServerSession {
    const { clock, random, leaseSeconds } = this.server.settings;
    const sessionId = bytesOf(Buffer.concat([this.server.boot, random(8)]));
    const { minorVersion } = client.identity;
    const timeout = (leaseSeconds * 1000) / 2;
    const backchannel = new CallbackChannel({ sessionId, minorVersion, attrs: back, clock, timeout });
    return new ServerSession(sessionId, client, fore, backchannel);
  }

  addSession(session: ServerSession): void {
    this.sessions.set(session.id, session);
    session.client.sessions.add(session);
  }

  removeSession(session: ServerSession): void {
    this.sessions.delete(session.id);
    session.client.sessions.delete(session);
    session.backchannel.close();
    if (session.persistent) this.server.persistentReplies.forget(session.id);
    session.persistent = false;
  }

  /** Lets the calls in progress finish, then ends the client ID and all that it holds. */
  async destroy(client: ClientRecord): Promise<void> {
    await Promise.all([...client.sessions].map((session) => session.fence()));
    this.remove(client);
  }

  remove(client: ClientRecord): void {
    if (!this.byId.delete(client.id)) return;
    client.removed = true;
    client.leaseTimer?.cancel();
    if (client.confirmed) this.server.grace.forget(client);
    for (const session of client.sessions) this.removeSession(session);
    for (const state of client.states.values()) this.server.states.remove(state);
  }

  expire(client: ClientRecord): void {
    if (client.confirmed)
      this.server.settings.log.info(`the lease of ${printable(client.ownerId)} has expired`);
    this.remove(client);
  }

  /** As a crash would: what is stored stays as it is. */
  close(): void {
    for (const client of this.byId.values()) {
      client.removed = true;
      client.leaseTimer?.cancel();
      for (const session of client.sessions) session.backchannel.close();
    }
    this.byId.clear();
    this.sessions.clear();
  }

  private watchLease(client: ClientRecord): void {
    const { clock, leaseSeconds } = this.server.settings;
    const lease = leaseSeconds * 1000;
    const renewedAt = client.renewedAt;
    client.leaseTimer = clock.after(renewedAt + lease - clock.now(), () => {
      // A timer this late means that the server was stopped, and renewals may be waiting unread.
      const wasStopped = clock.now() > client.renewedAt + lease * 1.25;
      if (wasStopped || [...client.sessions].some((session) => session.busy)) this.renew(client);
      if (client.renewedAt === renewedAt) this.expire(client);
      else this.watchLease(client);
    });
  }
}
