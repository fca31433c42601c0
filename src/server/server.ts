// The reference server: one directory, exported over whatever connections it is handed.
import { randomBytes } from 'node:crypto';
import { existsSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { systemClock } from '../base/clock.ts';
import { RemedyError } from '../base/errors.ts';
import { silentLog } from '../base/log.ts';
import type { Channel } from '../rpc/channel.ts';
import { acceptor } from '../rpc/endpoint.ts';
import { listenTcp } from '../rpc/stream/tcp.ts';
import type { Acceptor, Listening } from '../rpc/transport.ts';
import { answer } from './compound.ts';
import { ServerFaults } from './faults/faults.ts';
import { realDisk } from './files/disk.ts';
import { Instance } from './instance.ts';
import { LIMITS, type ServerLimits } from './limits.ts';
import { type QuirkChoice, Quirks } from './quirks/quirks.ts';
import type { ServerSettings } from './settings.ts';
import { directoryStore, memoryStore, type Store } from './state/store.ts';
import type { WorkCounts } from './tag-counts.ts';

export interface ServerOptions
  extends Partial<Omit<ServerSettings, 'limits' | 'highestMinorVersion' | 'volatileHandles'>>,
    QuirkChoice {
  readonly directory: string;
  /** Without it, what a restart needs is kept in memory: enough for `restart()`, not for a new process. */
  readonly stateDirectory?: string | undefined;
  readonly limits?: Partial<ServerLimits>;
}

type Counted = 'clients' | 'sessions' | 'opens' | 'locks' | 'delegations' | 'revoked';
export type StateCounts = Record<Counted, number> & { readonly inGrace: boolean };

export function exportedDirectory(directory: string): string {
  try {
    if (statSync(directory).isDirectory()) return realpathSync(directory);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EACCES') {
      throw new RemedyError('EACCES', `you may not enter ${directory}`, 'export a directory of your own');
    }
    throw new RemedyError('ENOENT', `${directory} does not exist`, 'create it, or name another directory');
  }
  throw new RemedyError('ENOTDIR', `${directory} is not a directory`, 'name the directory to export');
}

/** Resolves the links in the part of a path that exists. */
function realPathSoFar(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPathSoFar(dirname(path)), basename(path));
}

function openStore(directory: string, stateDirectory: string | undefined): Store {
  if (stateDirectory === undefined) return memoryStore();
  if (join(realPathSoFar(resolve(stateDirectory)), '/').startsWith(join(directory, '/'))) {
    throw new RemedyError(
      'EINVAL',
      `the state directory ${stateDirectory} is inside the export, where clients could read it`,
      'name one outside with --state',
    );
  }
  return directoryStore(stateDirectory);
}

export class Server {
  /** Takes the connections of any transport. */
  readonly acceptor: Acceptor;
  readonly faults: ServerFaults;
  private readonly settings: ServerSettings;
  private readonly store: Store;
  private readonly channels = new Set<Channel>();
  private readonly listeners: Listening[] = [];
  private instance: Instance | undefined;
  private closed = false;

  constructor(settings: ServerSettings, store: Store, quirks: Quirks) {
    this.settings = settings;
    this.store = store;
    this.faults = new ServerFaults(
      () => this.running(),
      () => this.cutConnections(),
    );
    const hooks = quirks.inside(this.faults);
    this.acceptor = acceptor(
      async (call) => this.instance && answer(this.instance, call, hooks),
      (channel) => this.admit(channel),
      settings.random,
    );
  }

  /** Listens on TCP, by default on a free port of 127.0.0.1, and returns the port. */
  async listen(options: Partial<Parameters<typeof listenTcp>[0]> = {}): Promise<number> {
    const defaults = { address: '127.0.0.1', port: 0, recordLimit: this.settings.limits.record };
    return this.adopt(await listenTcp({ ...defaults, ...options }, this.acceptor));
  }

  /** Closes another transport's listener along with the server, and returns its port. */
  adopt(listening: Listening): number {
    this.listeners.push(listening);
    return listening.port;
  }

  async start(): Promise<void> {
    this.instance ??= new Instance(this.settings, this.store);
  }

  /** Ends as a crash would. Until `start`, connections are closed as they come. */
  async stop({ loseUnstable = false } = {}): Promise<void> {
    this.faults.settleUnstable(loseUnstable);
    this.instance?.stop();
    this.instance = undefined;
    this.cutConnections();
  }

  async restart(options: { loseUnstable?: boolean } = {}): Promise<void> {
    await this.stop(options);
    await this.start();
  }

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    await this.stop();
    this.faults.clear();
    await Promise.all(this.listeners.map((listening) => listening.close()));
    this.store.close();
  }

  /** How much the server holds. `locks` counts ranges. */
  state(): StateCounts {
    const { clients, states, grace } = this.running();
    const all = states.all();
    const confirmed = [...clients.byId.values()].filter((client) => client.confirmed);
    return {
      clients: confirmed.length,
      sessions: clients.sessions.size,
      opens: all.filter(({ kind }) => kind === 'open').length,
      locks: all.flatMap((state) => (state.kind === 'lock' ? state.ranges : [])).length,
      delegations: all.filter(({ kind }) => kind === 'delegation').length,
      revoked: confirmed.reduce((sum, client) => sum + client.revoked.size, 0),
      inGrace: grace.inGrace,
    };
  }

  /** The work done under each workflow tag, by the tag in decimal. */
  tags(): Record<string, WorkCounts> {
    return structuredClone(Object.fromEntries(this.running().tags.totals));
  }

  private running(): Instance {
    if (!this.instance) throw new Error('the server is stopped');
    return this.instance;
  }

  private cutConnections(): void {
    for (const channel of [...this.channels]) channel.close();
  }

  private admit(channel: Channel): void {
    if (!this.instance || this.channels.size >= this.settings.limits.connections) {
      // The transport has yet to be given its listener.
      queueMicrotask(() => channel.close());
      return;
    }
    this.channels.add(channel);
    void channel.closed.then(() => this.channels.delete(channel));
  }
}

export async function startServer(options: ServerOptions): Promise<Server> {
  if (!existsSync('/proc/self/fd')) throw new RemedyError('ENOENT', '/proc is not mounted', 'mount it first');
  const quirks = new Quirks(options);
  const settings = quirks.adjust({
    directory: exportedDirectory(options.directory),
    readOnly: options.readOnly ?? false,
    rootSquash: options.rootSquash ?? true,
    leaseSeconds: options.leaseSeconds ?? 90,
    delegations: options.delegations ?? true,
    persist: options.persist ?? false,
    highestMinorVersion: 2,
    volatileHandles: false,
    limits: { ...LIMITS, ...options.limits },
    clock: options.clock ?? systemClock,
    random: options.random ?? randomBytes,
    log: options.log ?? silentLog,
    disk: options.disk ?? realDisk,
  });
  const server = new Server(settings, openStore(settings.directory, options.stateDirectory), quirks);
  try {
    await server.start();
  } catch (error) {
    await server.close();
    throw error;
  }
  return server;
}
