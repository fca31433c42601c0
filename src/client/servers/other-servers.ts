// The servers that a mount uses besides the one that was named: pNFS data servers and the targets of referrals.
// Each is reached under the mount's own security, they are bounded in number, and an idle one is dropped.
import type { ByteString } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Flavor } from '../../rpc/auth/flavor.ts';
import { hostAndPort } from '../../rpc/network-errors.ts';
import type { Dialer } from '../../rpc/transport.ts';
import type { Companions } from '../client.ts';
import {
  type ConnectOptions,
  connectSecurely,
  EVERY_FLAVOR,
  resumeSecurely,
  type SecureClient,
} from '../connect.ts';
import type { DataServerRole } from '../options.ts';
import type { Statistics } from '../reports/statistics.ts';
import type { ServerRole, ServerStatus } from '../reports/status.ts';

export const MOST_SERVERS = 32;
/** A server that got no call for a whole period of this many milliseconds is idle. */
export const IDLE_PERIOD = 120_000;

export interface ServerAddress {
  readonly host: string;
  /** By default, both are the mount's. */
  readonly port?: number | undefined;
  readonly transport?: 'tcp' | 'rdma' | undefined;
}

/** How the mount reaches a server: under its own `xprtsec`, source port and `nconnect`. */
export interface Network {
  /** Those that a server's address may have, best first. */
  readonly transports: readonly ('tcp' | 'rdma')[];
  readonly port: number;
  readonly connections: number;
  dialer(address: ServerAddress): Dialer;
}

export interface ServerWish {
  readonly address: ServerAddress;
  /** Present for a data server, and absent for the target of a referral. */
  readonly dataServer?: DataServerRole;
  /** Who told of a data server, if not the first server. */
  readonly metadata?: MetadataServer;
  readonly exportPath?: readonly ByteString[];
  readonly log?: Log;
  readonly journal?: ConnectOptions['journal'];
  /** Hears of each connection that was made, or could not be. */
  dialed?(error?: unknown): void;
  /** Asked of an idle server. After a yes, it is closed. */
  mayDrop(): boolean;
}

export interface OtherServer extends SecureClient {
  readonly name: string;
  readonly host: string;
}

/** `host` is absent for the first server. */
export type MetadataServer = SecureClient & { readonly host?: string };

interface Member {
  readonly wish: ServerWish;
  readonly statistics: Statistics;
  readonly stop: AbortController;
  server: OtherServer | undefined;
  callsSeen: number;
}

export class OtherServers implements Companions {
  readonly network: Network;
  /** By the server's role and name: why the mount does without it for now. */
  readonly problems = new Map<string, ServerStatus>();
  readonly options: ConnectOptions;
  ended = false;
  readonly first: SecureClient;
  private readonly members = new Set<Member>();
  private idleTimer: Timer | undefined = undefined;
  private heldUp = 0;
  private metKerberos = false;

  /** `first` was connected with `options`. Its end is the end of all the others. */
  constructor(first: SecureClient, options: ConnectOptions, network: Network) {
    this.first = first;
    this.options = options;
    this.network = network;
    first.client.companions = this;
  }

  get full(): boolean {
    return this.members.size >= MOST_SERVERS;
  }

  get responding(): boolean {
    for (const { server } of this.members) if (server?.client.keepsWaiting) return false;
    return this.heldUp === 0;
  }

  /** For a wait on a server that is not a call to it. The mount is not `responding` meanwhile. */
  holdUp<T>(wait: Promise<T>): Promise<T> {
    this.heldUp++;
    return wait.finally(() => this.heldUp--);
  }

  /** Whether rights go by ticket on any of them. */
  get kerberos(): boolean {
    for (const { server } of this.members) this.metKerberos ||= server?.security.kerberos === true;
    return this.metKerberos;
  }

  nameOf({ host, port = this.network.port }: ServerAddress): string {
    return hostAndPort(host, port);
  }

  /** Tries once, and rejects with one line. The server is in the pool until its client is closed or aborted. */
  async connect(wish: ServerWish): Promise<OtherServer> {
    const name = this.nameOf(wish.address);
    if (this.ended) throw new ErrnoError('EIO', 'the mount has ended');
    if (this.full) {
      const cause = `the mount already uses ${MOST_SERVERS} other servers`;
      throw new RemedyError('EIO', cause, 'try again when one of them is idle', { transient: true });
    }
    const member = this.enrol(wish, name);
    try {
      const server = this.admit(member, name, await connectSecurely(this.optionsFor(member, name)));
      if (!this.ended) return server;
      await server.client.abort();
      throw new ErrnoError('EIO', 'the mount has ended');
    } catch (error) {
      this.members.delete(member);
      throw error;
    }
  }

  /** Goes on with the client that an earlier daemon had there, if the wish's journal knows of one. */
  resume(wish: ServerWish): OtherServer | undefined {
    if (!wish.journal?.earlier) return undefined;
    const name = this.nameOf(wish.address);
    const member = this.enrol(wish, name);
    return this.admit(member, name, resumeSecurely(this.optionsFor(member, name)) as SecureClient);
  }

  private enrol(wish: ServerWish, name: string): Member {
    const statistics = this.first.client.statistics.of(name, roleOf(wish));
    const member: Member = {
      wish,
      statistics,
      stop: new AbortController(),
      server: undefined,
      callsSeen: -1,
    };
    this.members.add(member);
    return member;
  }

  private admit(member: Member, name: string, secured: SecureClient): OtherServer {
    const server = { name, host: member.wish.address.host, ...secured };
    member.server = server;
    void server.client.ended.then(() => {
      this.members.delete(member);
      member.wish.journal?.forget();
      server.endHelpers();
    });
    if (!this.ended) this.idleTimer ??= this.options.clock.after(IDLE_PERIOD, () => this.dropIdle());
    return server;
  }

  status(): ServerStatus[] {
    const rows = new Map<string, ServerStatus>();
    for (const { wish, server } of this.members) {
      const name = this.nameOf(wish.address);
      const role = roleOf(wish);
      const { state = 'connecting', serverOwner, paths } = server?.client.status() ?? {};
      const security = server?.security.flavor;
      rows.set(`${role} ${name}`, {
        name,
        role,
        state,
        serverOwner,
        security,
        transport: paths?.[0]?.transport,
      });
    }
    return [...new Map([...rows, ...this.problems]).values()].slice(0, 2 * MOST_SERVERS);
  }

  /** A server that is not responding gets it too, but is not waited for. */
  async setTag(tag: bigint): Promise<void> {
    const clients = [...this.members].flatMap(({ server }) => server?.client ?? []);
    const settings = clients.map((client) => {
      const { responding } = client;
      const setting = client.setTag(tag).catch(() => {});
      return responding ? setting : undefined;
    });
    await Promise.all(settings);
  }

  async end(how: 'close' | 'abort', patience: number): Promise<void> {
    this.ended = true;
    this.idleTimer?.cancel();
    const ends = [...this.members].map(({ server, stop }) => {
      stop.abort();
      if (!server) return undefined;
      // One that has failed is not waited for.
      if (server.client.status().state === 'closed' && how === 'close') server.client.hangUp();
      const { client } = server;
      const deadline = this.options.clock.after(patience, () => client.hangUp());
      return client[how](patience).finally(() => deadline.cancel());
    });
    await Promise.all(ends);
  }

  private optionsFor({ wish, statistics, stop }: Member, name: string): ConnectOptions {
    const { options, network } = this;
    const { address, dataServer, exportPath = [], log = options.log } = wish;
    const dial = network.dialer(address);
    const dialer: Dialer = (listener) => {
      const dialing = dial(listener);
      dialing.then(
        () => wish.dialed?.(),
        (error: unknown) => wish.dialed?.(error),
      );
      return dialing;
    };
    const paths = Array.from({ length: network.connections }, () => ({ name, dialer }));
    const common = {
      ...options,
      paths,
      exportPath,
      log,
      statistics,
      tag: this.first.client.tag,
      signal: stop.signal,
      journal: wish.journal,
    };
    const { flavor } = this.first.security;
    if (!dataServer) {
      const flavors: readonly Flavor[] =
        options.flavors ?? EVERY_FLAVOR.slice(0, EVERY_FLAVOR.indexOf(flavor) + 1);
      return { ...common, host: address.host, flavors };
    }
    // A data server has only an address, so it must prove to be the service that was named. Whoever uses it
    // decides when it has been silent for too long.
    return {
      ...common,
      dataServer,
      host: wish.metadata?.host ?? options.host,
      flavors: [wish.metadata?.security.flavor ?? flavor],
      minorVersion: dataServer.minorVersion,
      backchannel: 'none',
      persistence: 'hard',
      readOnly: true,
      gather: undefined,
    };
  }

  private dropIdle(): void {
    for (const member of this.members) {
      const { calls, renewals } = member.statistics.counters;
      if (member.callsSeen === calls - renewals && member.server && member.wish.mayDrop())
        void member.server.client.close();
      member.callsSeen = calls - renewals;
    }
    const { clock } = this.options;
    this.idleTimer = this.members.size > 0 ? clock.after(IDLE_PERIOD, () => this.dropIdle()) : undefined;
  }
}

function roleOf({ dataServer }: ServerWish): ServerRole {
  return dataServer ? 'data' : 'referral';
}
