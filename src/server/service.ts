// What the server and each of its data servers have alike: connections, faults, and a start and a stop.
import type { Channel } from '../rpc/channel.ts';
import { acceptor } from '../rpc/endpoint.ts';
import { listenTcp, type TcpListenOptions } from '../rpc/stream/tcp.ts';
import type { Acceptor, Listening } from '../rpc/transport.ts';
import { answer, type FaultHooks } from './compound.ts';
import { ServerFaults } from './faults/faults.ts';
import type { UnstableData } from './faults/unstable-data.ts';
import { Instance } from './instance.ts';
import type { ServerSettings } from './settings.ts';
import type { Store } from './state/store.ts';
import type { WorkCounts } from './tag-counts.ts';

export class Service {
  /** Takes the connections of any transport. */
  readonly acceptor: Acceptor;
  readonly faults: ServerFaults;
  /** All its work, across restarts. */
  readonly work: WorkCounts = { operations: 0, bytesRead: 0, bytesWritten: 0 };
  protected readonly settings: ServerSettings;
  protected instance: Instance | undefined;
  private readonly store: Store;
  private readonly channels = new Set<Channel>();
  private readonly listeners: Listening[] = [];
  private closed = false;

  constructor(
    settings: ServerSettings,
    store: Store,
    unstable: UnstableData,
    around: (faults: FaultHooks) => FaultHooks,
  ) {
    this.settings = settings;
    this.store = store;
    this.faults = new ServerFaults(
      () => this.running(),
      () => this.cutConnections(),
      unstable,
    );
    const hooks = around(this.faults);
    this.acceptor = acceptor(
      async (call) => this.instance && answer(this.instance, call, hooks),
      (channel) => this.admit(channel),
      settings.random,
    );
  }

  /** Listens on TCP, by default on a free port of 127.0.0.1, and returns the port. */
  async listen(options: Partial<TcpListenOptions> = {}): Promise<number> {
    const defaults = { address: '127.0.0.1', port: 0, recordLimit: this.settings.limits.record };
    return this.adopt(await listenTcp({ ...defaults, ...options }, this.acceptor));
  }

  /** Closes another transport's listener along with the server, and returns its port. */
  adopt(listening: Listening): number {
    this.listeners.push(listening);
    return listening.port;
  }

  async start(): Promise<void> {
    this.instance ??= new Instance(this.settings, this.store, this.work);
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

  protected running(): Instance {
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
