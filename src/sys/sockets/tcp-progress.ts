// Whether peers take what this process sends. Node counts only what it has handed to the kernel.
import { readdirSync, readlinkSync } from 'node:fs';
import { libcFunction } from '../libc.ts';

const IPPROTO_TCP = 6;
const TCP_INFO = 11;
/** Of tcpi_bytes_acked in struct tcp_info. */
const BYTES_ACKED_AT = 120;
/** Of tcpi_delivered, which also counts the segments that arrive behind a lost one. Before Linux 4.18 it stays 0. */
const DELIVERED_AT = 192;

const getsockopt = libcFunction<
  (descriptor: number, level: number, name: number, value: Buffer, size: Uint32Array) => number
>('int getsockopt(int, int, int, void *, void *)');

/** A count that grows while the peer takes data: for each TCP socket of this process, by a name that no new one reuses. */
export function deliveryCounts(): Map<string, bigint> {
  const counts = new Map<string, bigint>();
  const info = Buffer.alloc(DELIVERED_AT + 4);
  try {
    for (const descriptor of readdirSync('/proc/self/fd')) {
      if (getsockopt(Number(descriptor), IPPROTO_TCP, TCP_INFO, info, Uint32Array.of(info.length)) !== 0)
        continue;
      const count = info.readBigUInt64LE(BYTES_ACKED_AT) + BigInt(info.readUInt32LE(DELIVERED_AT));
      counts.set(readlinkSync(`/proc/self/fd/${descriptor}`), count);
    }
  } catch {
    // Without /proc, no progress is seen.
  }
  return counts;
}
