// What RPC-over-RDMA needs from an RDMA device. `connection-manager.ts` provides it, and tests fake it.

/**
 * Who may touch a region. `incoming` is the target of our own RDMA Read, whose key the peer is not told.
 */
export type RegionAccess = 'local' | 'incoming' | 'peer-reads' | 'peer-writes';

/** Memory that the device can reach: exactly the bytes of one buffer, through one queue pair. */
export interface Region {
  readonly buffer: Buffer;
  readonly address: bigint;
  readonly localKey: number;
  readonly remoteKey: number;
}

export interface RemoteMemory {
  readonly handle: number;
  readonly offset: bigint;
}

/** `id` is below 2 ** 32, and comes back with the completion. */
export interface WorkRequest {
  readonly id: number;
  readonly region: Region;
  readonly start: number;
  readonly length: number;
}

export interface QueueDepths {
  readonly sends: number;
  readonly receives: number;
}

export interface QueuePairListener {
  /** Each of the two queues completes in the order of posting. `length` is that of a received message. */
  completed(id: number, length: number): void;
  /** A work request failed or the connection ended. The owner must still call `destroy`. */
  broken(cause: Error): void;
}

/** One end of a reliable connection. Its methods throw when the device refuses. */
export interface QueuePair {
  register(buffer: Buffer, access: RegionAccess): Region;
  /** Once this returns, the peer cannot touch the buffer. */
  deregister(region: Region): void;
  postReceive(request: WorkRequest): void;
  postSend(request: WorkRequest): void;
  postRead(request: WorkRequest, from: RemoteMemory): void;
  postWrite(request: WorkRequest, to: RemoteMemory): void;
  /** Events wait until this is called, and never come from within a call to a method. */
  listen(listener: QueuePairListener): void;
  /** Disconnects and deregisters every region. Afterwards the device touches none of them. */
  destroy(): void;
}

export interface SocketAddress {
  /** Numeric. */
  readonly address: string;
  readonly port: number;
}

/** A connection that is being made from this end. Receives are posted between its two steps. */
export interface ConnectAttempt {
  resolve(depths: QueueDepths): Promise<QueuePair>;
  /** Returns the peer's private data. */
  connect(privateData: Buffer): Promise<Buffer>;
  /** Frees everything, and makes a step that is under way reject with `cause`. */
  abandon(cause: Error): void;
}

/** A peer's request for a connection. */
export interface ConnectRequest {
  readonly peer: SocketAddress;
  readonly privateData: Buffer;
  open(depths: QueueDepths): QueuePair;
  accept(privateData: Buffer): void;
  /** Refuses, and frees everything. */
  reject(): void;
}

export interface Verbs {
  /** How many bytes this process may have registered. */
  readonly lockedMemoryLimit: number;
  readonly pageSize: number;
  dial(peer: SocketAddress): ConnectAttempt;
  listen(local: SocketAddress, onRequest: (request: ConnectRequest) => void): { port: number; close(): void };
}
