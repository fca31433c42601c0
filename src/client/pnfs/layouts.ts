// All that one metadata server has given out for pNFS, and its callbacks (RFC 8881 sections 12.5.5, 20.3 and 20.12).
import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { Clock } from '../../base/clock.ts';
import { type Log, messageOf } from '../../base/log.ts';
import type { ArgsOf } from '../../protocol/operation.ts';
import { type CB_LAYOUTRECALL, LayoutType } from '../../protocol/operations/layouts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { ExchangeFlag } from '../../protocol/operations/session.ts';
import type { FileHandle, Stateid } from '../../protocol/types.ts';
import type { Client } from '../client.ts';
import type { LayoutListener } from '../compound-sender.ts';
import type { MetadataServer, OtherServers } from '../servers/other-servers.ts';
import { type DataServerSettings, DataServers } from './data-servers.ts';
import { Devices } from './devices.ts';
import { DoubtfulWrites } from './doubtful-writes.ts';
import { type Layout, layoutReturn } from './layout.ts';

const STATEIDS_KEPT = 256;
const LINES_KEPT = 64;

/** A file that has a layout, or has asked for one. */
export interface Holder {
  readonly fileHandle: FileHandle;
  readonly fsid: string;
  readonly layout: Layout | undefined;
  /** Resolves when the layout is back. It yields nothing if there is no such layout. */
  recall(stateid?: Stateid): Promise<void> | undefined;
  lose(): void;
}

export function fsidKey(fsid: { major: bigint; minor: bigint } | undefined): string {
  return `${fsid?.major}:${fsid?.minor}`;
}

export class Layouts implements LayoutListener {
  readonly client: Client;
  readonly clock: Clock;
  readonly log: Log;
  readonly devices: Devices;
  readonly dataServers: DataServers;
  readonly doubts: DoubtfulWrites;
  /** Moves on when the server has lost them all. */
  epoch = 0;
  journalOf: DataServerSettings['journalOf'] = (): undefined => undefined;
  private readonly security: MetadataServer['security'];
  private readonly holders = new Map<FileHandle, Holder>();
  /** The returns of closed files. */
  private readonly returns = new Map<FileHandle, Promise<void>>();
  private readonly lastEnded = new LRUCache<ByteString, Stateid>({ max: STATEIDS_KEPT });
  private readonly said = new LRUCache<string, true>({ max: LINES_KEPT });
  private bulkReturns = 0;

  constructor(metadata: MetadataServer, servers: OtherServers) {
    const { client, security } = metadata;
    const { clock, log, extensions = true, timeout = 60_000 } = servers.options;
    this.client = client;
    this.security = security;
    this.clock = clock;
    this.log = log;
    this.doubts = new DoubtfulWrites((wait) => servers.holdUp(wait));
    this.devices = new Devices(client, servers.network, clock);
    this.dataServers = new DataServers({
      metadata,
      servers,
      clock,
      log,
      extensions,
      timeout,
      journalOf: (address) => this.journalOf(address),
    });
  }

  /** A layout must be open to a recall, and is good only while the lease is (section 12.7.2). */
  get usable(): boolean {
    const { client } = this;
    const offered = (client.identity.flags & ExchangeFlag.USE_PNFS_MDS) !== 0;
    return offered && this.bulkReturns === 0 && client.hasBackchannel && client.leaseValid;
  }

  /** Data servers are reached under the flavour of the root, which may be weaker than that of an export below it. */
  mayStripe(fileHandle: FileHandle): boolean {
    return this.security.flavorOf([PUTFH(fileHandle)]) === this.security.flavor;
  }

  complain(problem: string): void {
    if (!this.said.get(problem))
      this.log.warning(`a layout cannot be used, so the metadata server stands in: ${problem}`);
    this.said.set(problem, true);
  }

  /** Before a LAYOUTGET, which must not overtake the return of the file's last layout. */
  async enter(holder: Holder): Promise<void> {
    const returning = this.returns.get(holder.fileHandle);
    if (returning) this.client.flushDeferred();
    await returning;
    this.holders.set(holder.fileHandle, holder);
  }

  leave(holder: Holder): void {
    if (this.holders.get(holder.fileHandle) === holder) this.holders.delete(holder.fileHandle);
  }

  returned(fileHandle: FileHandle, done: Promise<void>): void {
    this.returns.set(fileHandle, done);
    void done.then(() => this.returns.get(fileHandle) === done && this.returns.delete(fileHandle));
  }

  ended(stateid: Stateid): void {
    this.lastEnded.set(stateid.other, stateid);
  }

  /** For TEST_STATEID, with what to do if the server no longer has each. One that it revoked stays until it is freed. */
  claims(): (readonly [Stateid, () => void])[] {
    const held = [...this.holders.values()].flatMap((holder) => {
      const { layout } = holder;
      return layout
        ? [[layout.stateid, (): void => void (holder.layout === layout && holder.lose())] as const]
        : [];
    });
    return [...held, ...[...this.lastEnded.values()].map((stateid) => [stateid, (): void => {}] as const)];
  }

  /** None is reclaimed: the writer still has all that was not committed (section 12.7.4). */
  stateVoid(): void {
    this.epoch++;
    for (const holder of [...this.holders.values()]) holder.lose();
    this.lastEnded.clear();
    this.devices.forgetAll();
  }

  recall({ type, what }: ArgsOf<typeof CB_LAYOUTRECALL>): boolean {
    if (type !== LayoutType.FILES) return false;
    if (this.returns.size > 0) this.client.flushDeferred();
    if (what.kind === 'file') return this.holders.get(what.fileHandle)?.recall(what.stateid) !== undefined;
    const holders = [...this.holders.values()].filter(
      ({ fsid }) => what.kind === 'all' || fsid === fsidKey(what.fsid),
    );
    const returns = holders.flatMap((holder) => holder.recall() ?? []);
    if (what.kind === 'all') this.devices.forgetAll();
    if (returns.length === 0) return false;
    void this.returnInBulk(what.kind === 'fsid' ? holders[0]?.fileHandle : undefined, returns);
    return true;
  }

  recallAny(keep: number): void {
    const holders = [...this.holders.values()];
    for (const holder of holders.slice(0, Math.max(holders.length - keep, 0))) void holder.recall();
  }

  /** For a daemon that goes on under another's client ID, and knows none of its layouts. */
  returnInherited(): void {
    if (this.client.identity.flags & ExchangeFlag.USE_PNFS_MDS) void this.returnInBulk(undefined, []);
  }

  /** I/O that is under way finishes where it is. */
  deviceChanged(id: ByteString, deleted: boolean): void {
    this.devices.forget(id);
    for (const holder of deleted ? [...this.holders.values()] : [])
      if (holder.layout?.segments.some(({ deviceId }) => deviceId === id)) void holder.recall();
  }

  /** Only a LAYOUTRETURN of the same scope completes such a recall (section 20.3.3). No LAYOUTGET may cross it. */
  private async returnInBulk(
    inFileSystem: FileHandle | undefined,
    first: readonly Promise<void>[],
  ): Promise<void> {
    const { client } = this;
    const requests =
      inFileSystem === undefined
        ? [layoutReturn({ kind: 'all' })]
        : [PUTFH(inFileSystem), layoutReturn({ kind: 'fsid' })];
    this.bulkReturns++;
    await Promise.all(first);
    await client
      .send(client.machine, requests, { hasFallback: true })
      .catch((error: unknown) => this.log.debug?.(`the layouts were not returned: ${messageOf(error)}`));
    this.bulkReturns--;
  }
}
