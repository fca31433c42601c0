// For a keeper that gives up. Closing /dev/fuse is not enough: a dead daemon's thread keeps it open for as long as
// it waits in the kernel, and it may wait for the very requests that nobody answers.
import { constants } from 'node:os';
import { systemClock as clock, sleep } from '../base/clock.ts';
import { IN_HEADER } from '../fuse/kernel/abi.ts';
import { Incoming, Outgoing } from '../fuse/kernel/message.ts';
import { read, write } from '../sys/libc.ts';
import { isReadable } from '../sys/poll.ts';
import type { BufferRow, RequestRow } from './fuse-requests.ts';
import { type Journal, Kind } from './journal/journal.ts';

/** More than the largest request. */
const CAPACITY = 2 << 20;
const ROUNDS = 20;
const PAUSE = 10;
const REQUESTS_PER_ROUND = 1024;

/** Fails the requests that the journal knows of, and for a moment those that come. */
export async function refuseRequests(device: number, journal: Journal | undefined): Promise<void> {
  const reply = new Outgoing(0);
  // The kernel ignores a reply that it does not wait for.
  const refuse = (header: Buffer): void => {
    const unique = Number(header.readBigUInt64LE(IN_HEADER.unique));
    if (unique > 0) write(device, reply.buffer, reply.seal(unique, -constants.errno.ENOTCONN));
  };
  for (const { row } of journal?.peek<RequestRow>(Kind.request) ?? []) refuse(row[0]);
  for (const { row } of journal?.peek<BufferRow>(Kind.buffer) ?? [])
    refuse(journal?.heap.arena.map(...row) as Buffer);
  const { buffer } = new Incoming(CAPACITY);
  for (let round = 0; round < ROUNDS; round++) {
    for (
      let left = REQUESTS_PER_ROUND;
      left > 0 && isReadable(device) && read(device, buffer, CAPACITY) > 0;
      left--
    )
      refuse(buffer);
    await sleep(clock, PAUSE);
  }
}
