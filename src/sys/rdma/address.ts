// Socket addresses in the form that the RDMA connection manager takes and gives.
import { isIPv4 } from 'node:net';
import { ErrnoError } from '../../base/errors.ts';
import type { SocketAddress } from './verbs.ts';
import { Constant, Layout } from './verbs-layout.ts';
import type { VerbsLibrary } from './verbs-library.ts';

const { sockaddr_in: V4, sockaddr_in6: V6 } = Layout;
const LONGEST_TEXT = 64;

export function encodeAddress(library: VerbsLibrary, { address, port }: SocketAddress): Buffer {
  const bytes = Buffer.alloc(V6.sizeof);
  const [numeric = '', zone] = address.split('%');
  const [family, at] = isIPv4(numeric) ? [Constant.AF_INET, V4.sin_addr] : [Constant.AF_INET6, V6.sin6_addr];
  bytes.writeUInt16LE(family, V4.sin_family);
  bytes.writeUInt16BE(port, V4.sin_port);
  if (library.inet_pton(family, numeric, bytes.subarray(at)) !== 1) {
    throw new ErrnoError('EINVAL', `${address} is not an IP address`);
  }
  if (zone) bytes.writeUInt32LE(library.if_nametoindex(zone) || Number(zone) >>> 0, V6.sin6_scope_id);
  return bytes;
}

export function decodeAddress(library: VerbsLibrary, bytes: Buffer): SocketAddress {
  const family = bytes.readUInt16LE(V4.sin_family);
  const raw = bytes.subarray(family === Constant.AF_INET ? V4.sin_addr : V6.sin6_addr);
  const text = Buffer.alloc(LONGEST_TEXT);
  return {
    address: library.inet_ntop(family, raw, text, text.length),
    port: bytes.readUInt16BE(V4.sin_port),
  };
}
