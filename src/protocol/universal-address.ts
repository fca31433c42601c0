// Universal addresses (RFC 5665 section 5.2.3): an IP address, and then the two bytes of a port.
import { isIP } from 'node:net';
import type { Netaddr } from './operations/layouts.ts';

export interface SocketAddress {
  readonly transport: 'tcp' | 'rdma';
  readonly host: string;
  readonly port: number;
}

/** `undefined` for another transport, and for text that is no address. */
export function socketAddressOf({ netid, address }: Netaddr): SocketAddress | undefined {
  const [, transport, six] = /^(tcp|rdma)(6?)$/.exec(netid) ?? [];
  const [, host = '', high, low] = /^([\da-f:.]+)\.(\d{1,3})\.(\d{1,3})$/i.exec(address) ?? [];
  const port = Number(high) * 256 + Number(low);
  if (!transport || isIP(host) !== (six ? 6 : 4) || Number(low) > 255 || port < 1 || port > 65535)
    return undefined;
  return { transport: transport as SocketAddress['transport'], host, port };
}

export function netaddrOf({ transport, host, port }: SocketAddress): Netaddr {
  const netid = isIP(host) === 6 ? `${transport}6` : transport;
  return { netid, address: `${host}.${port >> 8}.${port & 255}` } as Netaddr;
}
