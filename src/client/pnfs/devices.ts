// What the metadata server has said of its devices (RFC 8881 sections 12.2.10, 13.2.1 and 18.40).
import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { Clock } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import {
  DeviceNotice,
  type FilesDevice,
  filesDevice,
  GETDEVICEINFO,
  LayoutLimit,
  LayoutType,
} from '../../protocol/operations/layouts.ts';
import { bitmapOf } from '../../protocol/types.ts';
import { type SocketAddress, socketAddressOf } from '../../protocol/universal-address.ts';
import { decode } from '../../xdr/codec.ts';
import type { CompoundSender } from '../compound-sender.ts';
import type { Network } from '../servers/other-servers.ts';
import { briefly } from './patience.ts';

/** Counted as on the wire. */
const BYTES_KEPT = 1024 * 1024;
const LEAST_BYTES = 256;
/** Not every server tells of a change, so a device with a failed data server is asked for again after this long. */
const DOUBTED_AFTER = 10_000;
const NOTICES = bitmapOf([DeviceNotice.CHANGE, DeviceNotice.DELETE]);

export interface Device extends FilesDevice {
  /** For each data server, those that the mount can use, best first. */
  readonly addresses: readonly (readonly SocketAddress[])[];
}

interface Entry {
  readonly askedAt: number;
  asking?: Promise<void>;
  device?: Device;
  failure?: unknown;
}

export class Devices {
  private readonly client: CompoundSender;
  private readonly network: Network;
  private readonly clock: Clock;
  private readonly entries = new LRUCache<ByteString, Entry>({ maxSize: BYTES_KEPT });

  constructor(client: CompoundSender, network: Network, clock: Clock) {
    this.client = client;
    this.network = network;
    this.clock = clock;
  }

  /** Yields nothing while the server is slow to answer. */
  async get(id: ByteString, credential: Credential): Promise<Device | undefined> {
    let entry = this.entries.get(id);
    if (!entry) {
      entry = { askedAt: this.clock.now() };
      this.entries.set(id, entry, { size: LEAST_BYTES });
      entry.asking = briefly(this.clock, this.fetch(id, credential, entry));
    }
    if (!entry.device) await entry.asking;
    if (!entry.failure) return entry.device;
    if (this.entries.peek(id) === entry) this.forget(id);
    throw entry.failure;
  }

  /** One of its data servers cannot be reached. */
  doubt(id: ByteString): void {
    const entry = this.entries.peek(id);
    if (entry?.device && this.clock.now() - entry.askedAt > DOUBTED_AFTER) this.forget(id);
  }

  forget(id: ByteString): void {
    this.entries.delete(id);
  }

  forgetAll(): void {
    this.entries.clear();
  }

  private async fetch(deviceId: ByteString, credential: Credential, entry: Entry): Promise<void> {
    const { client, network, entries } = this;
    const maxCount = Math.min(LayoutLimit.body, client.limits.readBytes);
    const request = GETDEVICEINFO({ deviceId, type: LayoutType.FILES, maxCount, notifyTypes: NOTICES });
    try {
      const [{ type, body }] = await client.send(credential, [request], {
        resultsLimit: maxCount,
        hasFallback: true,
      });
      if (type !== LayoutType.FILES) throw new ErrnoError('EIO', `a device has the layout type ${type}`);
      const device = decode(filesDevice, body);
      const addresses = device.dataServers.map((list) => {
        const known = list.flatMap((netaddr) => socketAddressOf(netaddr) ?? []);
        return network.transports.flatMap((wanted) => known.filter(({ transport }) => transport === wanted));
      });
      if (addresses.every((usable) => usable.length === 0))
        throw new ErrnoError('EIO', `no data server has an address for ${network.transports.join(' or ')}`);
      entry.device = { ...device, addresses };
      // Unless a notice of a change has overtaken the reply.
      if (entries.peek(deviceId) === entry)
        entries.set(deviceId, { ...entry }, { size: LEAST_BYTES + body.length });
    } catch (error) {
      entry.failure = error;
    }
  }
}
