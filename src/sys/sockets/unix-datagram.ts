// Datagrams to a Unix socket, which Node lacks, and by which syslog and sd_notify(3) are reached.
import { libcFunction } from '../libc.ts';

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0o2000000;
const MSG_DONTWAIT = 0x40;
const SUN_PATH_AT = 2;
const SUN_PATH_SIZE = 108;

const socket =
  libcFunction<(family: number, type: number, protocol: number) => number>('int socket(int, int, int)');
const sendto = libcFunction<
  (descriptor: number, bytes: Buffer, length: number, flags: number, address: Buffer, size: number) => number
>('long sendto(int, const void *, size_t, int, const void *, unsigned int)');

let descriptor = -1;

/**
 * Never waits, so a stalled reader cannot stall the mount; returns whether the text was taken.
 * A path that starts with `@` is in the abstract namespace.
 */
export function sendDatagram(path: string, text: string): boolean {
  const name = Buffer.from(path.replace(/^@/, '\0'));
  if (name.length > SUN_PATH_SIZE) return false;
  if (descriptor < 0) descriptor = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  const address = Buffer.concat(
    [new Uint8Array(Uint16Array.of(AF_UNIX).buffer), name],
    SUN_PATH_AT + name.length,
  );
  const bytes = Buffer.from(text);
  return sendto(descriptor, bytes, bytes.length, MSG_DONTWAIT, address, address.length) >= 0;
}
