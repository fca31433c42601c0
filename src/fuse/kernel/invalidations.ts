// Tells the kernel what to cache and what to drop. Before it drops names and pages it waits for pending
// requests, which only this thread can answer, so those notifications are written from the thread pool.
import { write } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import { type Clock, sleep } from '../../base/clock.ts';
import type { KernelCache } from '../../vfs/file-system.ts';
import {
  EXPIRE_ONLY,
  INIT_FLAG2,
  NOTIFY,
  NOTIFY_INVAL_ENTRY_OUT,
  NOTIFY_INVAL_INODE_OUT,
  NOTIFY_STORE_OUT,
} from './abi.ts';
import type { Device } from './device.ts';
import { Outgoing } from './message.ts';

const LARGEST_OFFSET = 0x7fff_ffff_ffff_ffffn;
const ATTRIBUTES_ONLY = -1n;
const SILENCE_RECHECK = 50;
/** Linux 6.12. An older kernel may leave the rest of a stored last page unzeroed, for a mapping to see. */
const STORES_SAFELY = 41;

/**
 * Runs jobs one at a time. With a lane for names and one for pages, two of the pool's four threads
 * stay free for the name lookups and tickets that a reconnect needs.
 */
class Lane {
  private readonly queued = new Map<string, Promise<void>>();
  last: Promise<void> = Promise.resolve();

  /** A job that has not begun serves for all with its key. */
  add(key: string, job: () => Promise<void>): Promise<void> {
    const same = this.queued.get(key);
    if (same) return same;
    this.last = this.last.then(() => {
      this.queued.delete(key);
      return job();
    });
    this.queued.set(key, this.last);
    return this.last;
  }
}

function encodeInode(message: Outgoing, node: number, offset: bigint, length: bigint): void {
  message.add(NOTIFY_INVAL_INODE_OUT.SIZE);
  message.id(NOTIFY_INVAL_INODE_OUT.ino, node);
  message.u64(NOTIFY_INVAL_INODE_OUT.off, offset);
  message.u64(NOTIFY_INVAL_INODE_OUT.len, length);
}

export class Invalidations implements KernelCache {
  /** What the kernel offered in INIT. */
  flags2 = 0;
  minorVersion = 0;
  private readonly device: Device;
  private readonly clock: Clock;
  private readonly mayBlockForLong: () => boolean;
  private readonly names = new Lane();
  private readonly pages = new Lane();
  private readonly attributesMessage = new Outgoing(NOTIFY_INVAL_INODE_OUT.SIZE);
  private readonly storeMessage = new Outgoing(NOTIFY_STORE_OUT.SIZE);
  private stopped = false;

  constructor(device: Device, clock: Clock, mayBlockForLong: () => boolean) {
    this.device = device;
    this.clock = clock;
    this.mayBlockForLong = mayBlockForLong;
    this.storeMessage.add(NOTIFY_STORE_OUT.SIZE);
  }

  get mapsDirectFiles(): boolean {
    return (this.flags2 & INIT_FLAG2.DIRECT_IO_ALLOW_MMAP) !== 0;
  }

  invalidateAttributes(node: number): void {
    // Not the shared reply buffer: this may be called while a listing is being put into it.
    this.attributesMessage.length = 0;
    encodeInode(this.attributesMessage, node, ATTRIBUTES_ONLY, 0n);
    this.device.send(this.attributesMessage, 0, NOTIFY.INVAL_INODE);
  }

  invalidateData(node: number, offset = 0n, length = 0n): Promise<void> {
    this.invalidateAttributes(node);
    if (offset > LARGEST_OFFSET) return Promise.resolve();
    const bounded = offset + length > LARGEST_OFFSET ? 0n : length;
    return this.pages.add(`${node} ${offset} ${bounded}`, () => {
      const message = new Outgoing(NOTIFY_INVAL_INODE_OUT.SIZE);
      encodeInode(message, node, offset, bounded);
      return this.notify(message, NOTIFY.INVAL_INODE);
    });
  }

  invalidateName(parent: number, name: ByteString): Promise<void> {
    return this.names.add(`${parent} ${name}`, () => {
      const size = NOTIFY_INVAL_ENTRY_OUT.SIZE + name.length + 1;
      const message = new Outgoing(size);
      message.add(size);
      message.id(NOTIFY_INVAL_ENTRY_OUT.parent, parent);
      message.u32(NOTIFY_INVAL_ENTRY_OUT.namelen, name.length);
      // An expired name is looked up again. A dropped one also loses what is mounted on it.
      if (this.flags2 & INIT_FLAG2.HAS_EXPIRE_ONLY) message.u32(NOTIFY_INVAL_ENTRY_OUT.flags, EXPIRE_ONLY);
      message.name(NOTIFY_INVAL_ENTRY_OUT.SIZE, name);
      return this.notify(message, NOTIFY.INVAL_ENTRY);
    });
  }

  offerData(node: number, data: Buffer): void {
    if (this.minorVersion < STORES_SAFELY) return;
    this.storeMessage.id(NOTIFY_STORE_OUT.nodeid, node);
    this.storeMessage.u32(NOTIFY_STORE_OUT.size, data.length);
    this.device.offer(this.storeMessage, NOTIFY.STORE, data);
  }

  /** Resolves when no thread uses the descriptor any more. */
  async stop(): Promise<void> {
    this.stopped = true;
    await Promise.all([this.names.last, this.pages.last]);
  }

  private async notify(message: Outgoing, code: number): Promise<void> {
    // A thread that waits in the kernel cannot be killed, and would keep a killed daemon's mount hanging.
    while (!this.stopped && this.mayBlockForLong()) await sleep(this.clock, SILENCE_RECHECK);
    if (this.stopped) return;
    // It fails only where the kernel no longer has the thing, which is as good.
    await new Promise((resolve) =>
      write(this.device.descriptor, message.buffer, 0, message.seal(0, code), resolve),
    );
  }
}
