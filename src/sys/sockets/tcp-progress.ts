// Whether peers take what this process sends. Node counts only what it has handed to the kernel.
import { readdirSync, readlinkSync } from 'node:fs';
import { libcFunction } from '../libc.ts';

const IPPROTO_TCP = 6;
const TCP_INFO = 11;
/** Of tcpi_bytes_acked in struct tcp_info. */
const BYTES_ACKED_AT = 120;

const getsockopt = libcFunction<
  (descriptor: number, level: number, name: number, value: Buffer, size: Uint32Array) => number
>('int getsockopt(int, int, int, void *, void *)');

/** For each TCP socket of this process, by a name that a new socket does not reuse. */
export function bytesAcknowledged(): Map<string, bigint> {
  const counts = new Map<string, bigint>();
  const info = Buffer.alloc(BYTES_ACKED_AT + 8);
  try {
    for (const descriptor of readdirSync('/proc/self/fd')) {
      if (getsockopt(Number(descriptor), IPPROTO_TCP, TCP_INFO, info, Uint32Array.of(info.length)) !== 0)
        continue;
      counts.set(readlinkSync(`/proc/self/fd/${descriptor}`), info.readBigUInt64LE(BYTES_ACKED_AT));
    }
  } catch {
    // Without /proc, no progress is seen.
  }
  return counts;
}
