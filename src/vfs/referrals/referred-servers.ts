// The servers that referrals have led to, each with a client ID, a lease and state of its own.

import { sleep } from '../../base/clock.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Client } from '../../client/client.ts';
import { Layouts } from '../../client/pnfs/layouts.ts';
import type { OtherServer, OtherServers, ServerWish } from '../../client/servers/other-servers.ts';
import { ReferredClient } from '../../client/servers/referred-client.ts';
import type { Mount } from '../calls/mount.ts';
import type { FileState } from '../inodes/inode.ts';
import { knownFiles } from '../names/known-files.ts';
import { BackgroundTasks } from '../server/background-tasks.ts';
import { type Location, placeText } from '../server/locations.ts';
import { ServerState } from '../server/server-state.ts';
import { trimDelegations } from '../state/delegations.ts';
import { StateRecovery } from '../state/recovery.ts';

export interface ReferredServer {
  readonly state: ServerState<FileState>;
  readonly client: ReferredClient;
}

export class ReferredServers {
  private readonly mount: Mount;
  private readonly pool: OtherServers;
  /** By the state's key. */
  private readonly known = new Map<string, ReferredServer>();
  private closed = false;

  constructor(mount: Mount, pool: OtherServers) {
    this.mount = mount;
    this.pool = pool;
  }

  /** False while a call waits for a server that had been dropped. The pool knows of the others. */
  get responding(): boolean {
    for (const { client } of this.known.values()) if (!client.connected && !client.responding) return false;
    return true;
  }

  isConnected({ key }: ServerState<FileState>): boolean {
    return this.known.get(key)?.client.connected ?? false;
  }

  /** Makes the record of a server, and sends nothing. The path is one by which to choose the security flavour. */
  at(location: Location): ReferredServer {
    const { mount } = this;
    const name = placeText(location);
    const known = this.known.get(name);
    if (known) return known;
    const first = mount.inodes.root.server;
    const { recovery, timeout, retransmissions } = mount.settings;
    const code = recovery === 'softerr' ? 'ETIMEDOUT' : 'EIO';
    const client = new ReferredClient({
      name,
      clock: mount.clock,
      log: mount.log,
      standIn: first.client,
      soft: recovery === 'hard' ? undefined : { after: timeout * (retransmissions + 1), code },
      connect: () => this.connect(server, location),
    });
    const state = new ServerState<FileState>(
      client,
      first.owners.forAnotherServer(),
      new BackgroundTasks(mount.log),
      location,
    );
    const server: ReferredServer = { state, client };
    state.delegations.onRecall = (file): void => first.delegations.onRecall?.(file);
    client.listen(new StateRecovery(mount, state, mount.files), knownFiles(mount, state));
    this.known.set(name, server);
    mount.inodes.journal?.server(state);
    const resumed = this.pool.resume(this.wishFor(server, location));
    if (resumed) client.adopt(this.withLayouts(server, resumed));
    return server;
  }

  /** `flushed` closes every file. What a silent server still holds after that is not worth a wait. */
  async shutDown(flushed: () => Promise<void>): Promise<void> {
    this.closed = true;
    for (const { state } of this.known.values()) state.delegations.closed = true;
    await flushed();
    await Promise.all(
      [...this.known.values()].map((server) => server.client.responding && this.settle(server)),
    );
  }

  private async connect(server: ReferredServer, location: Location): Promise<Client> {
    this.forgetUnused();
    if (this.pool.full) await this.makeRoom();
    return this.withLayouts(server, await this.pool.connect(this.wishFor(server, location)));
  }

  /** Layouts, devices and the sessions with data servers all belong to one client ID. */
  private withLayouts({ state }: ReferredServer, connected: OtherServer): Client {
    if (this.mount.settings.pnfs) state.layouts = new Layouts(connected, this.pool);
    this.mount.inodes.journal?.layouts(state);
    return connected.client;
  }

  private wishFor(server: ReferredServer, location: Location): ServerWish {
    // It takes calls to let go of a server, so the pool never does it.
    const mayDrop = (): boolean => {
      void this.dropIfUnused(server);
      return false;
    };
    const journal = this.mount.inodes.journal?.client(server.state.key);
    return { address: location, exportPath: location.path, mayDrop, journal };
  }

  /** Drops the server that has gone unused for longest. */
  private async makeRoom(): Promise<void> {
    if (this.closed) throw new ErrnoError('EIO', 'the mount has ended');
    const candidates = [...this.known.values()]
      .filter((server) => server.client.connected && server.client.responding && !this.hasOpenFiles(server))
      .sort((a, b) => a.client.usedAt - b.client.usedAt);
    for (const server of candidates) {
      if (!this.pool.full) return;
      await this.dropIfUnused(server);
    }
  }

  /** Gives back its delegations first. A call that comes meanwhile keeps it. */
  private async dropIfUnused(server: ReferredServer): Promise<void> {
    const { state, client } = server;
    const isUsed = (): boolean =>
      client.inUse || this.hasOpenFiles(server) || state.layouts?.doubts.any === true;
    if (this.hasOpenFiles(server)) return;
    await this.settle(server);
    // The reply to the last release may also be that to an OPEN, whose file is not in the table yet.
    await sleep(this.mount.clock, 0);
    if (!client.connected || isUsed() || state.delegations.held.size > 0 || state.tasks.running.size > 0)
      return;
    this.mount.log.info(`dropping ${state.key}, which is idle`);
    await client.disconnect();
  }

  private hasOpenFiles({ state }: ReferredServer): boolean {
    for (const file of this.mount.files.values()) if (file.inode.server === state) return true;
    return false;
  }

  private settle({ state }: ReferredServer): Promise<void> {
    trimDelegations(this.mount, state, 0);
    return state.finishTasks();
  }

  private forgetUnused(): void {
    for (const [key, { state, client }] of this.known)
      if (!client.connected && !client.inUse && this.mount.inodes.forgetServer(state)) this.known.delete(key);
  }
}
