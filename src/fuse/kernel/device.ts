// The descriptor of /dev/fuse: requests in, replies out.

import { closeSync, writevSync } from 'node:fs';
import { constants } from 'node:os';
import type { Clock } from '../../base/clock.ts';
import { type Log, messageOf } from '../../base/log.ts';
import { errno, lastError, read, write } from '../../sys/libc.ts';
import { type Watch, watchReadable } from '../../sys/poll.ts';
import { totalLength } from '../../xdr/writer.ts';
import { type Incoming, Outgoing } from './message.ts';
import { RequestBuffers } from './request-buffers.ts';
import type { RequestJournal } from './request-journal.ts';

/** The most file data in one request. The kernel allows no more by default. */
export const LARGEST_TRANSFER = 1 << 20;
const REQUEST_CAPACITY = LARGEST_TRANSFER + 4096;
/** File data and attribute values go out from their own buffers, so this only limits a listing. */
export const REPLY_CAPACITY = 128 << 10;

/** After so much, the sockets get their turn even if more requests wait. */
const REQUESTS_PER_TURN = 64;
const BYTES_PER_TURN = 2 * LARGEST_TRANSFER;
const IOV_MAX = 1024;
/** Up to this much data is cheaper to copy behind its header than to gather through Node's writev. */
const COPIED_BYTES = 16 << 10;

const { EAGAIN, EINTR, ENOENT, ENODEV, ECONNABORTED } = constants.errno;

export interface DeviceListener {
  request(message: Incoming): void;
  /** Whether the latest request waits, and no other does. */
  waitsAlone(): boolean;
  /** The kernel has closed the connection, through an unmount or an abort. */
  disconnected(): void;
}

export class Device {
  readonly descriptor: number;
  readonly buffers: RequestBuffers;
  readonly journal: RequestJournal | undefined;
  private readonly log: Log;
  private readonly reply = new Outgoing(REPLY_CAPACITY);
  private readonly dataReply = new Outgoing(0);
  private readonly copiedReply = new Outgoing(COPIED_BYTES);
  /** The buffer that the next request is read into. */
  incoming: Incoming;
  private watch: Watch | undefined;
  private bytesThisTurn = 0;

  constructor(descriptor: number, clock: Clock, log: Log, journal?: RequestJournal) {
    this.journal = journal;
    this.descriptor = descriptor;
    this.buffers = new RequestBuffers(REQUEST_CAPACITY, clock, journal);
    this.incoming = this.buffers.allocate();
    this.log = log;
  }

  get connected(): boolean {
    return this.watch !== undefined;
  }

  start(listener: DeviceListener): void {
    this.watch = watchReadable(this.descriptor, (failed) => {
      if (this.drain(listener) && !failed) return;
      this.stop();
      listener.disconnected();
    });
  }

  /** The kernel fails all that is unanswered, and all that comes later. */
  close(): void {
    this.stop();
    this.journal?.disconnecting();
    closeSync(this.descriptor);
  }

  /** Keeps the present request's bytes as they are, until the result is given back to `buffers`. */
  lendRequest(): Incoming {
    const lent = this.incoming;
    this.incoming = this.buffers.take();
    return lent;
  }

  /** The one reply buffer, emptied. It must be sent before anything else runs. */
  startReply(): Outgoing {
    this.reply.length = 0;
    return this.reply;
  }

  send(message: Outgoing, unique: number, error: number): void {
    if (!this.connected) return;
    if (write(this.descriptor, message.buffer, message.seal(unique, error)) >= 0) return;
    // ENOENT: the connection was aborted, or a notification is about something that the kernel has dropped.
    if (errno() !== ENOENT) this.log.error(`the kernel refused a reply: ${lastError().message}`);
  }

  sendData(unique: number, parts: readonly Buffer[]): void {
    if (!this.connected) return;
    const length = totalLength(parts);
    this.bytesThisTurn += length;
    if (length <= COPIED_BYTES) {
      const { copiedReply } = this;
      copiedReply.length = 0;
      for (let at = 0; at < parts.length; at++) copiedReply.append(parts[at] as Buffer);
      this.send(copiedReply, unique, 0);
      return;
    }
    this.dataReply.seal(unique, 0, length);
    try {
      // Node would split more into several writes, and the kernel takes a reply only whole.
      const data = parts.length < IOV_MAX ? parts : [Buffer.concat(parts)];
      writevSync(this.descriptor, [this.dataReply.buffer, ...data]);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return;
      this.log.error(`the kernel refused a reply: ${messageOf(error)}`);
    }
  }

  /** A notification that the kernel may refuse. `message` must fill its buffer. */
  offer(message: Outgoing, code: number, data: Buffer): void {
    if (!this.connected) return;
    message.seal(0, code, data.length);
    try {
      writevSync(this.descriptor, [message.buffer, data]);
    } catch {
      // The kernel then asks for the data when it needs it.
    }
  }

  /** False once the connection has ended. */
  private drain(listener: DeviceListener): boolean {
    this.bytesThisTurn = 0;
    for (let count = 0; count < REQUESTS_PER_TURN && this.bytesThisTurn < BYTES_PER_TURN; count++) {
      const length = read(this.descriptor, this.incoming.buffer, REQUEST_CAPACITY);
      if (length < 0) return this.survivesReadError();
      this.bytesThisTurn += length;
      listener.request(this.incoming);
      // Its caller sleeps, so another read would most likely fail. If not, the next turn comes at once.
      if (!this.connected || listener.waitsAlone()) break;
    }
    return true;
  }

  private survivesReadError(): boolean {
    const code = errno();
    if (code === EAGAIN || code === EINTR || code === ENOENT) return true;
    if (code === ENODEV || code === ECONNABORTED) return false;
    // Such a failure, as for lack of memory, ends the one request that was being read.
    this.log.error(`a request could not be read from the kernel: ${lastError().message}`);
    return true;
  }

  private stop(): void {
    this.watch?.close();
    this.watch = undefined;
    this.buffers.stop();
  }
}
