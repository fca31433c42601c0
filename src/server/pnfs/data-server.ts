// A data server: client IDs, sessions and a write verifier of its own, and the metadata server's files and state.
import { bytesOf } from '../../base/byte-string.ts';
import type { Log } from '../../base/log.ts';
import type { Description } from '../../protocol/operation.ts';
import { SEQUENCE_QUERY, SESSION_CTL, SET_WORKFLOW_TAG } from '../../protocol/operations/drafts.ts';
import { ExchangeFlag } from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import type { TcpListenOptions } from '../../rpc/stream/tcp.ts';
import type { FaultHooks } from '../compound.ts';
import type { Handler } from '../context.ts';
import type { UnstableData } from '../faults/unstable-data.ts';
import type { Instance } from '../instance.ts';
import { clientIdHandlers } from '../operations/client-id.ts';
import { sequenceHandlers } from '../operations/sequence.ts';
import { sessionHandlers } from '../operations/sessions.ts';
import type { Quirks } from '../quirks/quirks.ts';
import { refuse } from '../refusal.ts';
import { Service } from '../service.ts';
import type { ServerSettings } from '../settings.ts';
import { memoryStore } from '../state/store.ts';
import { dataServerHandlers } from './data-operations.ts';
import type { Endpoint, Striping } from './striping.ts';

export interface Cluster {
  readonly settings: ServerSettings;
  readonly striping: Striping;
  readonly unstable: UnstableData;
  readonly quirks: Quirks;
  /** The metadata server, unless it is stopped. */
  metadata(): Instance | undefined;
}

const HOUSEKEEPING: ReadonlySet<Description> = new Set<Description>([
  ...[...clientIdHandlers, ...sequenceHandlers, ...sessionHandlers].map(({ operation }) => operation),
  ...Object.values(SEQUENCE_QUERY),
  SESSION_CTL,
  SET_WORKFLOW_TAG,
]);

/** Any other operation gets NOTSUPP (RFC 8881 section 13.6). */
function servingOnly(handlers: readonly Handler[], inner: FaultHooks): FaultHooks {
  const runs = new Map(handlers.map(({ operation, run }) => [operation, run]));
  return {
    aroundCall: (context, run) => inner.aroundCall(context, run),
    aroundStep(context, step): unknown {
      if (step.undecodable || HOUSEKEEPING.has(step.operation)) return inner.aroundStep(context, step);
      const run = runs.get(step.operation) ?? ((): never => refuse(Status.NOTSUPP));
      return inner.aroundStep(context, { ...step, run });
    },
  };
}

/** It has no grace period to tell of. */
function logOf(log: Log, index: number): Log {
  const named = (write: (line: string) => void) => (line: string) => write(`data server ${index}: ${line}`);
  return {
    error: named(log.error),
    warning: named(log.warning),
    info() {},
    debug: log.debug && named(log.debug),
  };
}

export class DataServer extends Service {
  private readonly index: number;
  private readonly cluster: Cluster;

  constructor(index: number, cluster: Cluster) {
    const { settings, striping, unstable, quirks } = cluster;
    const handlers = dataServerHandlers(index, striping, () => cluster.metadata() ?? refuse(Status.DELAY));
    const own = { role: ExchangeFlag.USE_PNFS_DS, persist: false, log: logOf(settings.log, index) };
    super({ ...settings, ...own }, memoryStore(), unstable, (faults) =>
      servingOnly(handlers, quirks.inside(faults)),
    );
    this.index = index;
    this.cluster = cluster;
  }

  /** What the device lists for it. `listen` adds one. */
  get endpoints(): readonly Endpoint[] {
    return this.cluster.striping.endpoints[this.index] ?? [];
  }

  set endpoints(endpoints: readonly Endpoint[]) {
    this.cluster.striping.endpoints[this.index] = endpoints;
  }

  override async listen(options: Partial<TcpListenOptions> = {}): Promise<number> {
    const port = await super.listen(options);
    this.endpoints = [...this.endpoints, { address: options.address ?? '127.0.0.1', port }];
    return port;
  }

  override async stop(options: { loseUnstable?: boolean } = {}): Promise<void> {
    const metadata = this.cluster.metadata();
    if (metadata && this.cluster.striping.commitThroughMds)
      metadata.writeVerifier = bytesOf(this.settings.random(8));
    await super.stop(options);
  }
}
