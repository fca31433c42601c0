// A Connection over a TCP or TLS socket.
import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { getU32 } from '../../xdr/reader.ts';
import type { Encoded } from '../../xdr/writer.ts';
import { REPLY } from '../message.ts';
import type { Connection, ConnectionListener, Received, ReplyRoom, TransportCounters } from '../transport.ts';
import { DEFAULT_RECORD_LIMIT, DIRECT_BYTES, RecordReader } from './record-reader.ts';
import { frame, frameInto } from './record-writer.ts';

const KEEPALIVE_MILLISECONDS = 30_000;
/** With more than this unsent, a serving side stops reading until its peer catches up. */
const BACKLOG_BYTES = 8 << 20;

/** For every connection's small writes, each of which is over before the next begins. */
const smallWrite = Buffer.allocUnsafeSlow(DIRECT_BYTES);

/** Node has no public way to a socket's descriptor. Without it, all goes through `socket.write`. */
function descriptorOf(socket: Socket): number {
  return (socket as { _handle?: { fd?: number } | null })._handle?.fd ?? -1;
}

/** write(2): the count, or -1 on failure. */
export type SystemWrite = (descriptor: number, buffer: Buffer, length: number) => number;

const nodeWrite: SystemWrite = (descriptor, buffer, length) => {
  try {
    return writeSync(descriptor, buffer, 0, length);
  } catch {
    return -1;
  }
};

export interface StreamOptions {
  readonly write?: SystemWrite | undefined;
  readonly kind: 'tcp' | 'tls';
  readonly recordLimit: number | undefined;
  /** Only a serving side ever stops reading: if both did, each could wait for the other. */
  readonly serving: boolean;
}

export class StreamConnection implements Connection {
  readonly kind: 'tcp' | 'tls';
  readonly peer: Connection['peer'];
  readonly counters: TransportCounters = { inlineBytes: 0, directBytes: 0 };
  private readonly socket: Socket;
  private readonly write: SystemWrite;
  private readonly serving: boolean;
  private readonly reader: RecordReader;
  private listener: ConnectionListener | undefined = undefined;
  private outgoing: Encoded[] = [];
  private cause: Error | undefined = undefined;
  private unanswered = 0;
  private held = false;
  private backlogged = false;

  constructor(socket: Socket, options: StreamOptions) {
    this.kind = options.kind;
    this.serving = options.serving;
    this.socket = socket;
    this.write = options.write ?? nodeWrite;
    this.peer = {
      address: (socket.remoteAddress ?? '').replace(/^::ffff:(?=\d+\.)/, ''),
      port: socket.remotePort ?? 0,
    };
    this.reader = new RecordReader(options.recordLimit ?? DEFAULT_RECORD_LIMIT, (received: Received) => {
      const { bytes, placed } = received;
      this.counters.inlineBytes += bytes.length + (placed?.length ?? 0);
      if (this.unanswered > 0 && getU32(bytes, 4) === REPLY) this.unanswered--;
      this.listener?.message(received);
    });
    socket.setNoDelay(true);
    socket.setKeepAlive(true, KEEPALIVE_MILLISECONDS);
    const hungUp = (): void => this.close(new Error('the peer closed the connection'));
    socket.on('end', hungUp).on('close', hungUp);
    socket.on('error', (error: Error) => this.close(error));
    socket.on('drain', () => {
      this.backlogged = false;
      this.regulate();
    });
  }

  listen(listener: ConnectionListener): void {
    this.listener = listener;
    if (this.cause) listener.closed(this.cause);
  }

  /** For a socket with `onread`: where its next bytes go. */
  space(): Buffer {
    return this.reader.space();
  }

  wrote(space: Buffer, count: number): void {
    try {
      this.reader.wrote(space, count);
    } catch (error) {
      this.close(error as Error);
    }
  }

  /** For a socket that brings its own memory. */
  push(chunk: Buffer): void {
    try {
      this.reader.push(chunk);
    } catch (error) {
      this.close(error as Error);
    }
  }

  sendCall(xid: number, message: Encoded, room: ReplyRoom): void {
    if (this.cause) return;
    // A little data is cheaper to copy afterwards than to look for in the reply.
    if (room.sink && room.sink.buffer.length >= DIRECT_BYTES) this.reader.expect(xid, room.sink);
    // Somebody waits for a lone call. Among others, it can wait for those of the same turn.
    if (this.unanswered++ === 0 && this.outgoing.length === 0 && this.writeSmall([message]))
      this.counters.inlineBytes += message.length;
    else this.enqueue(message);
  }

  sendReply(_xid: number, message: Encoded): void {
    this.enqueue(message);
  }

  holdInput(held: boolean): void {
    if (held === this.held) return;
    this.held = held;
    this.regulate();
  }

  close(cause: Error = new Error('the connection was closed')): void {
    if (this.cause) return;
    this.cause = cause;
    this.outgoing = [];
    this.reader.stop();
    // This closes the descriptor at once, so the kernel touches no borrowed memory from here on.
    this.socket.destroy();
    this.listener?.closed(cause);
  }

  private enqueue(message: Encoded): void {
    if (this.cause) return;
    this.counters.inlineBytes += message.length;
    if (this.outgoing.push(message) === 1) process.nextTick(this.flush);
  }

  private readonly flush = (): void => {
    if (this.cause) return;
    const { socket, outgoing } = this;
    this.outgoing = [];
    if (this.writeSmall(outgoing)) return;
    const pieces = frame(outgoing);
    if (pieces.length === 1) {
      socket.write(pieces[0] as Buffer);
    } else {
      socket.cork();
      for (const piece of pieces) socket.write(piece);
      socket.uncork();
    }
    if (socket.writableLength > BACKLOG_BYTES) {
      this.backlogged = true;
      this.regulate();
    }
  };

  /** Bypasses Node's streams, which cost more than the system call. False if nothing was sent. */
  private writeSmall(messages: readonly Encoded[]): boolean {
    const { socket } = this;
    const descriptor = this.kind === 'tcp' && socket.writableLength === 0 ? descriptorOf(socket) : -1;
    const length = descriptor < 0 ? 0 : frameInto(smallWrite, messages);
    if (length === 0) return false;
    const sent = this.write(descriptor, smallWrite, length);
    // The stream then waits for room, or reports the broken connection.
    if (sent < 0) return false;
    if (sent < length) socket.write(Buffer.from(smallWrite.subarray(sent, length)));
    return true;
  }

  private regulate(): void {
    if (!this.serving) return;
    if (this.held || this.backlogged) this.socket.pause();
    else this.socket.resume();
  }
}
