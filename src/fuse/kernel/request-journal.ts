// What the driver tells the mount's journal, so that another daemon can answer what this one has read.
import type { Incoming } from './message.ts';

/** What INIT and the mount have settled. */
export interface Connection {
  readonly deviceNumber: string;
  readonly minorVersion: number;
  readonly flags2: number;
  readonly spillDirectories: readonly string[];
}

/** All that it takes to read one write's data from the spill file. */
export interface SpillPlace {
  readonly descriptor: number;
  readonly position: number;
  readonly key: Buffer;
  readonly nonce: Buffer;
}

/** Where the data of a WRITE that waits is: in its buffer, in a copy, in the file system, or in the spill file. */
export type WriteData = 'lent' | 'copied' | 'written' | SpillPlace;

export interface Resumer {
  /** Serves the request that `fill` puts into a buffer, as if it had just been read. */
  dispatch(fill: (message: Incoming) => void): void;
  /** A success is that of a WRITE of `count` bytes. */
  answer(unique: number, errno: number, count: number): void;
  unheard(node: number): void;
}

export interface RequestJournal {
  /** The connection that an earlier daemon served. */
  readonly earlier: (Connection & { readonly descriptor: number }) | undefined;
  /** The handle and node of each of its files through which mapped pages can be dirtied. */
  mappable(): Iterable<readonly [number, number]>;
  resubmit(resumer: Resumer): void;
  connected(descriptor: number, connection: Connection): void;
  disconnecting(): void;
  /** Buffers to read requests into. */
  allocate(capacity: number): Incoming;
  release(message: Incoming): void;
  /** Before the handler of a request that changes something. */
  changing(unique: number, opcode: number, node: number, body: Incoming): void;
  /** After a handler that has not replied. */
  waits(unique: number, message: Incoming): void;
  /** The result is to be called once the file system has the data. */
  writeWaits(unique: number, message: Incoming, where: WriteData): () => void;
  /** `read` brings a spilled write's data back, to where a WRITE's data lies in a buffer. */
  unspill(unique: number, into: Incoming, read: () => void): void;
  replying(unique: number, opcode: number, node: number, errno: number, result?: unknown): void;
  replied(unique: number): void;
}
