// The reference server: one directory, exported over whatever connections it is handed.
import { randomBytes } from 'node:crypto';
import { existsSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { systemClock } from '../base/clock.ts';
import { RemedyError } from '../base/errors.ts';
import { silentLog } from '../base/log.ts';
import { ExchangeFlag } from '../protocol/operations/session.ts';
import { UnstableData } from './faults/unstable-data.ts';
import { realDisk } from './files/disk.ts';
import { LIMITS, type ServerLimits } from './limits.ts';
import { DataServer } from './pnfs/data-server.ts';
import { Striping, type StripingOptions } from './pnfs/striping.ts';
import { type QuirkChoice, Quirks } from './quirks/quirks.ts';
import { Service } from './service.ts';
import type { ServerSettings } from './settings.ts';
import { directoryStore, memoryStore, type Store } from './state/store.ts';
import type { WorkCounts } from './tag-counts.ts';

export interface ServerOptions
  extends Partial<
      Omit<ServerSettings, 'limits' | 'highestMinorVersion' | 'volatileHandles' | 'role' | 'striping'>
    >,
    QuirkChoice {
  readonly directory: string;
  /** Without it, what a restart needs is kept in memory: enough for `restart()`, not for a new process. */
  readonly stateDirectory?: string | undefined;
  readonly limits?: Partial<ServerLimits>;
  /** Makes it a pNFS metadata server. */
  readonly striping?: StripingOptions | undefined;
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

export class Server extends Service {
  readonly dataServers: readonly DataServer[];

  constructor(settings: ServerSettings, store: Store, quirks: Quirks) {
    const unstable = new UnstableData();
    super(settings, store, unstable, (faults) => quirks.inside(faults));
    const { striping } = settings;
    const shared = { settings, unstable, quirks: quirks.ofDataServers(), metadata: () => this.instance };
    this.dataServers =
      striping?.endpoints.map((_, index) => new DataServer(index, { ...shared, striping })) ?? [];
  }

  override async close(): Promise<void> {
    await Promise.all(this.dataServers.map((server) => server.close()));
    await super.close();
  }

  /** How many layouts are held. */
  layouts(): number {
    return this.running()
      .states.all()
      .filter(({ kind }) => kind === 'layout').length;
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
    role: options.striping ? ExchangeFlag.USE_PNFS_MDS : ExchangeFlag.USE_NON_PNFS,
    striping: options.striping && new Striping(options.striping),
    limits: { ...LIMITS, ...options.limits },
    clock: options.clock ?? systemClock,
    random: options.random ?? randomBytes,
    log: options.log ?? silentLog,
    disk: options.disk ?? realDisk,
  });
  const server = new Server(settings, openStore(settings.directory, options.stateDirectory), quirks);
  try {
    for (const one of [server, ...server.dataServers]) await one.start();
  } catch (error) {
    await server.close();
    throw error;
  }
  return server;
}
