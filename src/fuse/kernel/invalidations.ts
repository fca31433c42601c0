// Tells the kernel what to cache and what to drop. Before it drops names and pages it waits for pending
// requests, which only this thread can answer, so those notifications are written from the thread pool.
import { write } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import { type Clock, sleep } from '../../base/clock.ts';
import { writeTorn } from '../../sys/fuse/torn-write.ts';
import { PAGE } from '../../sys/memory.ts';
import type { KernelNotifier } from '../../vfs/file-system.ts';
import {
  EXPIRE_ONLY,
  INIT_FLAG2,
  NOTIFY,
  NOTIFY_INVAL_ENTRY_OUT,
  NOTIFY_INVAL_INODE_OUT,
  NOTIFY_STORE_OUT,
} from './abi.ts';
import type { Device } from './device.ts';
import { JobQueue, PageLocks } from './job-queue.ts';
import { Outgoing } from './message.ts';

const LARGEST_OFFSET = 0x7fff_ffff_ffff_ffffn;
const ATTRIBUTES_ONLY = -1n;
const SILENCE_RECHECK = 50;
const WRITTEN_PAGES_DEADLINE = 1000;
/** Linux 6.12. An older kernel may leave the rest of a stored last page unzeroed, for a mapping to see. */
const STORES_SAFELY = 41;

/** A range of a file whose pages are to go. More can join it until it is sent. */
interface PendingDrop {
  start: bigint;
  end: bigint;
  done: Promise<void>;
}

function encodeInode(message: Outgoing, node: number, offset: bigint, length: bigint): void {
  message.add(NOTIFY_INVAL_INODE_OUT.SIZE);
  message.id(NOTIFY_INVAL_INODE_OUT.ino, node);
  message.u64(NOTIFY_INVAL_INODE_OUT.off, offset);
  message.u64(NOTIFY_INVAL_INODE_OUT.len, length);
}

export class Invalidations implements KernelNotifier {
  /** What the kernel offered in INIT. */
  flags2 = 0;
  minorVersion = 0;
  readonly pageLocks = new PageLocks();
  private readonly device: Device;
  private readonly clock: Clock;
  private readonly mayBlockForLong: () => boolean;
  /** With these two full, the pool still has a thread for a reconnect's host lookups and tickets. */
  private readonly names = new JobQueue(1);
  private readonly pages = new JobQueue(2);
  /** Separate: every INVAL_INODE in `pages` may be waiting for the very WRITE that waits for this one. */
  private readonly written = new JobQueue(1);
  private readonly pendingNames = new Map<string, Promise<void>>();
  private readonly pendingDrops = new Map<number, PendingDrop>();
  /** By node, the last notification about its pages. */
  private readonly latest = new Map<number, Promise<void>>();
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
    const end = length === 0n ? LARGEST_OFFSET : offset + length;
    const pending = this.pendingDrops.get(node);
    if (pending) {
      if (offset < pending.start) pending.start = offset;
      if (end > pending.end) pending.end = end;
      return pending.done;
    }
    const done = this.aboutPages(node, () => {
      this.pendingDrops.delete(node);
      return this.dropRange(node, drop.start, drop.end >= LARGEST_OFFSET ? 0n : drop.end - drop.start);
    });
    const drop = { start: offset, end, done };
    this.pendingDrops.set(node, drop);
    return done;
  }

  /** Drops the pages of a buffered WRITE that is still unanswered, but for a last one that it may hold locked. */
  invalidateWritten(node: number, offset: bigint, length: number): Promise<void> | undefined {
    const written = offset + BigInt(length);
    const lastPage = ((written - 1n) / PAGE) * PAGE;
    const end = offset <= lastPage && written === lastPage + PAGE ? written : lastPage;
    if (end <= offset) return undefined;
    return new Promise((resolve) => {
      // A kernel with larger folios could hold more locked, which only the reply releases.
      const deadline = this.clock.after(WRITTEN_PAGES_DEADLINE, resolve);
      const drop = (): Promise<void> =>
        this.whenSafe().then(() => this.dropRange(node, offset, end - offset));
      void this.written.run(drop).then(() => {
        deadline.cancel();
        resolve();
      });
    });
  }

  /**
   * A store of the last byte. The kernel takes the size from it before it copies the byte, and that
   * copy is made to fail: a real byte would need a READ, and could overwrite a newer one.
   */
  raiseSize(node: number, size: bigint): Promise<void> {
    const message = new Outgoing(NOTIFY_STORE_OUT.SIZE);
    message.add(NOTIFY_STORE_OUT.SIZE);
    message.id(NOTIFY_STORE_OUT.nodeid, node);
    message.u64(NOTIFY_STORE_OUT.offset, size - 1n);
    message.u32(NOTIFY_STORE_OUT.size, 1);
    message.seal(0, NOTIFY.STORE, 1);
    return this.aboutPages(node, async () => {
      if (!this.stopped) await writeTorn(this.device.descriptor, message.buffer);
    });
  }

  invalidateName(parent: number, name: ByteString): Promise<void> {
    const key = `${parent} ${name}`;
    const send = (): Promise<void> => {
      this.pendingNames.delete(key);
      const size = NOTIFY_INVAL_ENTRY_OUT.SIZE + name.length + 1;
      const message = new Outgoing(size);
      message.add(size);
      message.id(NOTIFY_INVAL_ENTRY_OUT.parent, parent);
      message.u32(NOTIFY_INVAL_ENTRY_OUT.namelen, name.length);
      // An expired name is looked up again. A dropped one also loses what is mounted on it.
      if (this.flags2 & INIT_FLAG2.HAS_EXPIRE_ONLY) message.u32(NOTIFY_INVAL_ENTRY_OUT.flags, EXPIRE_ONLY);
      message.name(NOTIFY_INVAL_ENTRY_OUT.SIZE, name);
      return this.notify(message, NOTIFY.INVAL_ENTRY);
    };
    const done = this.pendingNames.get(key) ?? this.names.run(() => this.whenSafe().then(send));
    this.pendingNames.set(key, done);
    return done;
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
    await Promise.all([this.names, this.pages, this.written].map((queue) => queue.settled()));
  }

  /** A file takes one thread at most, and waits for its slow reads without one, so that it holds up no other. */
  private aboutPages(node: number, send: () => Promise<void>): Promise<void> {
    const before = this.latest.get(node);
    const done: Promise<void> = (async (): Promise<void> => {
      await before;
      await this.pageLocks.released(node);
      await this.pages.run(() => this.whenSafe().then(send));
    })().then(() => {
      if (this.latest.get(node) === done) this.latest.delete(node);
    });
    this.latest.set(node, done);
    return done;
  }

  private dropRange(node: number, offset: bigint, length: bigint): Promise<void> {
    const message = new Outgoing(NOTIFY_INVAL_INODE_OUT.SIZE);
    encodeInode(message, node, offset, length);
    return this.notify(message, NOTIFY.INVAL_INODE);
  }

  /** A thread that waits in the kernel cannot be killed, and would keep a killed daemon's mount hanging. */
  private async whenSafe(): Promise<void> {
    while (!this.stopped && this.mayBlockForLong()) await sleep(this.clock, SILENCE_RECHECK);
  }

  private async notify(message: Outgoing, code: number): Promise<void> {
    if (this.stopped) return;
    // It fails only where the kernel no longer has the thing, which is as good.
    await new Promise((resolve) =>
      write(this.device.descriptor, message.buffer, 0, message.seal(0, code), resolve),
    );
  }
}
