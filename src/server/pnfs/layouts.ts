// The layouts that clients hold, their recall, and the one device that they all name (RFC 8881 section 12.5).
import { type ByteString, bytesOf, printable } from '../../base/byte-string.ts';
import { sleep } from '../../base/clock.ts';
import type { ArgsOf } from '../../protocol/operation.ts';
import {
  CB_LAYOUTRECALL,
  CB_NOTIFY_DEVICEID,
  DeviceNotice,
  deviceChanged,
  deviceDeleted,
  IoMode,
  LayoutType,
} from '../../protocol/operations/layouts.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { type Bitmap, bitmapOf, hasBit, MAX_UINT64 } from '../../protocol/types.ts';
import { encode } from '../../xdr/codec.ts';
import type { Changes } from '../files/changes.ts';
import type { Export } from '../files/export.ts';
import type { ExportFile } from '../files/export-file.ts';
import type { ServerSettings } from '../settings.ts';
import type { ClientRecord, LayoutState } from '../state/client.ts';
import { DELEGATION_REVOKED } from '../state/delegations.ts';
import { advance, type States } from '../state/states.ts';

interface LayoutsParts {
  readonly settings: ServerSettings;
  readonly boot: Buffer;
  readonly files: Export;
  readonly changes: Changes;
  readonly states: States;
}

export type RecallScope = ArgsOf<typeof CB_LAYOUTRECALL>['what']['kind'];

const RESEND_DELAY = 200;

export class Layouts {
  /** The notifications that each client asked for in GETDEVICEINFO. */
  readonly subscriptions = new WeakMap<ClientRecord, Bitmap>();
  private readonly server: LayoutsParts;
  /** The size before writes to the data servers. It holds until anything else changes the file. */
  private readonly uncommitted = new WeakMap<ExportFile, { size: bigint; change: bigint }>();
  private generation = 0n;

  constructor(server: LayoutsParts) {
    this.server = server;
  }

  get deviceId(): ByteString {
    const id = Buffer.concat([this.server.boot], 16);
    id.writeBigUInt64BE(this.generation, 8);
    return bytesOf(id);
  }

  heldBy(client: ClientRecord, file: ExportFile): LayoutState | undefined {
    return this.server.states.on(file, 'layout').find((layout) => layout.client === client);
  }

  allOf(client: ClientRecord): LayoutState[] {
    return [...client.states.values()].filter((state) => state.kind === 'layout');
  }

  /** As on a real cluster, what the data servers took shows only after LAYOUTCOMMIT (section 12.5.4). */
  shownSize(file: ExportFile): bigint {
    const { changes, states } = this.server;
    const before = this.uncommitted.get(file);
    const holds =
      before?.change === changes.of(file) &&
      states.on(file, 'layout').some(({ iomodes }) => iomodes.has(IoMode.RW));
    return holds ? before.size : file.stat().size;
  }

  /** Runs a change to the file, after which it shows the size that it did, or `least` if that is more. */
  keepingSize<T>(file: ExportFile, least: bigint, change: () => T): T {
    const size = this.shownSize(file);
    const result = change();
    this.uncommitted.set(file, { size: size > least ? size : least, change: this.server.changes.of(file) });
    return result;
  }

  /** The holders have one lease to return them (section 12.5.5). */
  recall(layouts: readonly LayoutState[], scope: RecallScope): void {
    const { clock, leaseSeconds, log } = this.server.settings;
    const fresh = layouts.filter((layout) => !layout.recall);
    for (const layout of fresh) {
      layout.recall = clock.after(leaseSeconds * 1000, () => {
        log.warning(`${printable(layout.client.ownerId)} did not return a layout, which is now revoked`);
        this.server.states.revoke(layout, DELEGATION_REVOKED);
      });
      if (scope !== 'file') continue;
      const fileHandle = this.server.files.handleOf(layout.on.file.key);
      const what = { kind: scope, fileHandle, offset: 0n, length: MAX_UINT64, stateid: advance(layout) };
      void this.sendRecall(layout.client, [layout], what);
    }
    if (scope === 'file') return;
    for (const client of new Set(fresh.map((layout) => layout.client))) {
      const held = fresh.filter((layout) => layout.client === client);
      void this.sendRecall(client, held, { kind: scope, fsid: { major: 1n, minor: 0n } });
    }
  }

  /** Section 20.12. */
  async announceChange(clients: Iterable<ClientRecord>, immediate: boolean): Promise<void> {
    const values = encode(deviceChanged, { type: LayoutType.FILES, deviceId: this.deviceId, immediate });
    await this.notify(clients, DeviceNotice.CHANGE, values);
  }

  /** Later layouts name a new device. The old one is deleted once no layout names it (section 12.2.10). */
  async replaceDevice(clients: Iterable<ClientRecord>): Promise<void> {
    const values = encode(deviceDeleted, { type: LayoutType.FILES, deviceId: this.deviceId });
    const old = this.server.states.all().filter((state) => state.kind === 'layout');
    this.generation++;
    this.recall(old, 'file');
    while (old.some(isHeld)) await sleep(this.server.settings.clock, RESEND_DELAY);
    await this.notify(clients, DeviceNotice.DELETE, values);
  }

  private async notify(clients: Iterable<ClientRecord>, bit: number, values: Buffer): Promise<void> {
    const notice = CB_NOTIFY_DEVICEID([{ mask: bitmapOf([bit]), values }]);
    const subscribed = [...clients].filter((client) => hasBit(this.subscriptions.get(client) ?? [], bit));
    await Promise.all(subscribed.map((client) => client.callbackSession?.backchannel.send([notice])));
  }

  private async sendRecall(
    client: ClientRecord,
    layouts: readonly LayoutState[],
    what: ArgsOf<typeof CB_LAYOUTRECALL>['what'],
  ): Promise<void> {
    const request = CB_LAYOUTRECALL({ type: LayoutType.FILES, iomode: IoMode.ANY, changed: true, what });
    while (layouts.some(isHeld)) {
      try {
        if (await client.callbackSession?.backchannel.send([request], layouts[0]?.grantedBy)) return;
      } catch (error) {
        // The client has forgotten them, which counts as a return (section 12.5.5.1).
        if (hasStatus(error, Status.NOMATCHING_LAYOUT)) {
          for (const layout of layouts.filter(isHeld)) this.server.states.remove(layout);
          return;
        }
      }
      await sleep(this.server.settings.clock, RESEND_DELAY);
    }
  }
}

function isHeld(layout: LayoutState): boolean {
  return layout.on.held.has(layout);
}
