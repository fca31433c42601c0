// The data servers that one metadata server has named, by address: which to use, and when to try a failed one again.

import { hasErrno, RemedyError } from '../../base/errors.ts';
import { type Log, messageOf, silentLog } from '../../base/log.ts';
import { withResolvers } from '../../base/with-resolvers.ts';
import { ExchangeFlag } from '../../protocol/operations/session.ts';
import type { SocketAddress } from '../../protocol/universal-address.ts';
import type { Client } from '../client.ts';
import type { ClientJournal } from '../connect.ts';
import type { DataServerRole } from '../options.ts';
import type { MetadataServer, OtherServers } from '../servers/other-servers.ts';
import { type Identity, sameServer } from '../session/handshake.ts';
import { DataSession, type DataSessionSettings } from './data-session.ts';
import { briefly, pauseAfter } from './patience.ts';

const ADDRESSES_KEPT = 1024;
/** A server that ends this many connections in a row, within the time, without a reply, is as good as gone. */
const MOST_HANG_UPS = 3;
const HANG_UP_TIME = 2000;
/** After this many milliseconds without trouble, the next is news for the log. */
const CALM = 4000;

export interface DataServerSettings extends DataSessionSettings {
  readonly metadata: MetadataServer;
  readonly servers: OtherServers;
  readonly log: Log;
  journalOf(address: SocketAddress): ClientJournal | undefined;
}

function roleOf({ client }: MetadataServer, identified: DataServerRole['identified']): DataServerRole {
  const { minorVersion, leaseSeconds } = client;
  return { minorVersion, leaseSeconds, owner: () => client.owner, identified };
}

/** `metadata`: the address leads to the metadata server itself, which takes the I/O in the usual way. */
export type Route = { readonly server: DataServer; readonly session: DataSession } | 'metadata';

export class DataServer {
  readonly name: string;
  private readonly address: SocketAddress;
  private readonly settings: DataServerSettings;
  private readonly all: ReadonlyMap<string, DataServer>;
  /** When it last failed, unless it is back. The addresses of one data server share this. */
  trouble: { at: number | undefined; hasOthers: boolean } = { at: undefined, hasOthers: false };
  private session: DataSession | undefined = undefined;
  private connecting: Promise<void> | undefined = undefined;
  /** What I/O waits for of that. */
  private worthWaiting: Promise<void> | undefined = undefined;
  private identity: Identity | undefined = undefined;
  /** Where this address leads to a server that we know by another. Two clients with one ID would share sessions. */
  private twin: DataServer | 'metadata' | undefined = undefined;
  private failures = 0;
  private retryAt = 0;

  constructor(address: SocketAddress, settings: DataServerSettings, all: ReadonlyMap<string, DataServer>) {
    this.name = settings.servers.nameOf(address);
    this.address = address;
    this.settings = settings;
    this.all = all;
  }

  get inUse(): boolean {
    return this.connecting !== undefined || this.session?.over === false;
  }

  /** The way to it, if there is one now. */
  get route(): Route | undefined {
    const { twin, session } = this;
    if (twin) return twin === 'metadata' ? twin : twin.route;
    return session && !session.over ? { server: this, session } : undefined;
  }

  /** Connects, if that is due. Only a server that has not failed is waited for. */
  async reach(): Promise<Route | undefined> {
    const { clock } = this.settings;
    if (this.twin !== 'metadata' && !this.twin?.inUse) this.twin = undefined;
    if (!this.twin && !this.inUse && !this.session?.fence && clock.now() >= this.retryAt) {
      this.connecting = this.connect().finally(() => {
        this.connecting = this.worthWaiting = undefined;
      });
      if (this.failures === 0) this.worthWaiting = briefly(clock, this.connecting);
    }
    await this.worthWaiting;
    if (typeof this.twin === 'object') await this.twin.worthWaiting;
    return this.route;
  }

  /** The log gets one line for a spell of trouble, however many calls and files it hits. */
  complain(problem: string): void {
    const { log, clock } = this.settings;
    const standIn = `${this.trouble.hasOthers ? 'another of its addresses or ' : ''}the metadata server`;
    if (this.trouble.at === undefined)
      log.warning(`data server ${this.name} failed, so ${standIn} stands in for now: ${problem}`);
    this.trouble.at = clock.now();
  }

  /** A call has worked. */
  served(): void {
    const { log, clock } = this.settings;
    if (this.trouble.at === undefined || clock.now() - this.trouble.at < CALM) return;
    this.trouble.at = undefined;
    this.failures = 0;
    log.info(`data server ${this.name} is back`);
  }

  forget(): void {
    this.settings.servers.problems.delete(`data ${this.name}`);
  }

  private failed(problem: string): void {
    const { servers, clock } = this.settings;
    this.retryAt = clock.now() + pauseAfter(this.failures++);
    servers.problems.set(`data ${this.name}`, { name: this.name, role: 'data', state: 'failed', problem });
    if (!servers.ended) this.complain(problem);
  }

  private async connect(): Promise<void> {
    const { servers, log, metadata } = this.settings;
    const say = (line: string): void => log.debug?.(`data server ${this.name}: ${line}`);
    const dataServer = roleOf(metadata, (identity) => this.identified(identity));
    let session: DataSession | undefined;
    const hangsUp = this.hangUpDetector();
    this.identity = undefined;
    try {
      const { client } = await servers.connect({
        address: this.address,
        journal: this.settings.journalOf(this.address),
        dataServer,
        metadata,
        log: {
          error: say,
          warning: say,
          info: say,
          get debug() {
            return log.debug;
          },
        },
        dialed(error?: unknown): void {
          if (error) session?.fail(messageOf(error), hasErrno(error, 'ECONNREFUSED'));
          else if (session && hangsUp(session.client)) session.fail('it hangs up without an answer', true);
        },
        mayDrop: () => session?.endIfIdle() === true,
      });
      this.session = session = new DataSession(client, this.settings, (why) => this.failed(why));
      this.forget();
    } catch (error) {
      if (this.twin) this.forget();
      else this.failed(messageOf(error));
    }
  }

  /** Makes a function that is told of each new connection. */
  private hangUpDetector(): (client: Client) => boolean {
    const { clock, timeout, servers } = this.settings;
    let dials: { at: number; replies: number }[] = [];
    return ({ statistics }) => {
      const now = { at: clock.now(), replies: statistics.counters.calls };
      const since = now.at - Math.min(HANG_UP_TIME, timeout);
      dials = [...dials.filter(({ at, replies }) => at >= since && replies === now.replies), now];
      return dials.length >= MOST_HANG_UPS * servers.network.connections;
    };
  }

  private identified(identity: Identity): void {
    const isTwin = (other: DataServer): boolean =>
      other !== this && other.inUse && other.identity !== undefined && sameServer(other.identity, identity);
    const twin = sameServer(identity, this.settings.metadata.client.identity)
      ? 'metadata'
      : [...this.all.values()].find(isTwin);
    if (this.connecting) this.twin = twin;
    if (twin)
      throw new RemedyError('EEXIST', `${this.name} is a server that the mount has already`, 'use that');
    if (!(identity.flags & ExchangeFlag.USE_PNFS_DS))
      throw new RemedyError('EPROTO', `${this.name} is no pNFS data server`, "check the cluster's settings");
    this.identity = identity;
  }
}

export class DataServers {
  private readonly settings: DataServerSettings;
  private readonly known = new Map<string, DataServer>();

  constructor(settings: DataServerSettings) {
    this.settings = settings;
  }

  /** One of a data server's addresses that works already, or else the first that can be reached. */
  async routeTo(addresses: readonly SocketAddress[]): Promise<Route | undefined> {
    const servers = addresses.map((address) => this.at(address));
    let route = servers.find((server) => server.route)?.route;
    for (const server of servers) {
      if (route) break;
      server.trouble = Object.assign((servers[0] as DataServer).trouble, { hasOthers: servers.length > 1 });
      route = await server.reach();
    }
    return route;
  }

  /**
   * Ends the session that an earlier daemon had there. Resolves when none of its writes can run any more: the
   * server has settled them, or is gone, or our lease there has run out. It never rejects.
   */
  async fence(address: SocketAddress): Promise<void> {
    const { servers, metadata, clock, journalOf } = this.settings;
    const over = withResolvers();
    const client = servers.resume({
      address,
      journal: journalOf(address),
      dataServer: roleOf(metadata, () => {}),
      metadata,
      log: silentLog,
      dialed: (error?: unknown) => hasErrno(error, 'ECONNREFUSED') && over.resolve(),
      mayDrop: () => false,
    })?.client;
    if (!client) return;
    const timer = clock.after(metadata.client.leaseSeconds * 1000, over.resolve);
    await Promise.race([client.trySend(client.machine, []).then(() => client.close()), over.promise]);
    timer.cancel();
    const ending = client.abort(0);
    client.hangUp();
    await ending;
  }

  private at(address: SocketAddress): DataServer {
    const { known } = this;
    const key = `${address.transport} ${address.host} ${address.port}`;
    let server = known.get(key);
    if (server) return server;
    for (const [oldKey, old] of known) {
      if (known.size < ADDRESSES_KEPT) break;
      if (!old.inUse && known.delete(oldKey)) old.forget();
    }
    server = new DataServer(address, this.settings, known);
    known.set(key, server);
    return server;
  }
}
