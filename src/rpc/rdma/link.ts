// A queue pair with its pool of message buffers. It keeps every receive posted, keeps the send queue
// from overflowing, and turns every failure into the end of the connection.
import { ErrnoError, hasErrno, RemedyError } from '../../base/errors.ts';
import type { QueueDepths, QueuePair, Region, RegionAccess, RemoteMemory } from '../../sys/rdma/verbs.ts';
import { type LockedMemory, type MemoryClaim, RAISE_THE_LIMIT } from './locked-memory.ts';
import { INLINE_SIZE } from './private-data.ts';

/** Calls in flight from the end that connected, and callbacks from the other (RFC 8167 section 4.1). */
export const Credits = { forward: 64, backward: 8 } as const;

/** Either end may be sent a message for each credit of both directions at once (RFC 8167 section 4.3). */
export const DEPTHS: QueueDepths = { sends: 128, receives: Credits.forward + Credits.backward };
const SEND_BUFFERS = 32;
const POOL_BYTES = (DEPTHS.receives + SEND_BUFFERS) * INLINE_SIZE;
/** Only a peer that ignores its credits gets this many messages waiting to go to it. */
const MOST_WAITING_SENDS = 1024;
/** The id of a receive is the number of its buffer. */
const SEND_QUEUE_ID = DEPTHS.receives;

export interface RdmaTransfer {
  readonly direction: 'read' | 'write';
  readonly region: Region;
  readonly start: number;
  readonly length: number;
  readonly remote: RemoteMemory;
}

type QueuedWork =
  { readonly parts: readonly Buffer[] } | { readonly transfer: RdmaTransfer; readonly done: () => void };

/** Registered memory for one message. */
export interface Registration {
  readonly regions: readonly Region[];
  /** Once this returns true the peer cannot reach the memory. False: the link is closed, which does as well. */
  release(): boolean;
}

/** Memory to register. A number stands for that many new zero bytes, allocated only in their turn. */
export type Wanted = readonly [memory: Buffer | number, access: RegionAccess];

export interface LinkListener {
  /** `bytes` is a copy. */
  received(bytes: Buffer): void;
  closed(cause: Error): void;
}

function explain(error: unknown): Error {
  if (!hasErrno(error, 'ENOMEM') || error instanceof RemedyError) return error as Error;
  return new RemedyError('ENOMEM', 'the locked-memory limit is too low for RDMA', RAISE_THE_LIMIT);
}

export class RdmaLink {
  isOpen = true;
  private readonly queuePair: QueuePair;
  private readonly memory: LockedMemory;
  /** Registered once, and out of the peer's reach. The receive buffers come first. */
  private readonly pool: Region;
  private readonly freeSendBuffers: number[] = Array.from(
    { length: SEND_BUFFERS },
    (_, n) => DEPTHS.receives + n,
  );
  private readonly waiting: QueuedWork[] = [];
  private waitingSends = 0;
  /** What to do as each posted request completes. */
  private readonly posted: (() => void)[] = [];
  private readonly claims: Set<MemoryClaim> = new Set();
  private listener: LinkListener | undefined = undefined;

  /** Posts the receives, which must be done before connecting. */
  constructor(queuePair: QueuePair, memory: LockedMemory) {
    this.queuePair = queuePair;
    this.memory = memory;
    const claim = memory.reserve(POOL_BYTES);
    this.claims.add(claim);
    try {
      this.pool = queuePair.register(Buffer.alloc(POOL_BYTES), 'local');
      for (let id = 0; id < DEPTHS.receives; id++) this.postReceive(id);
    } catch (error) {
      claim.release();
      throw explain(error);
    }
  }

  listen(listener: LinkListener): void {
    this.listener = listener;
    this.queuePair.listen({
      completed: (id, length) => this.completed(id, length),
      broken: (cause) => this.close(cause),
    });
  }

  /** The parts must fit the inline threshold together, and stay as they are. */
  send(parts: readonly Buffer[]): void {
    if (!this.isOpen) return;
    if (++this.waitingSends > MOST_WAITING_SENDS) {
      this.close(new ErrnoError('EPROTO', 'the peer sends more than its RDMA credits allow'));
      return;
    }
    this.waiting.push({ parts });
    this.postWaiting();
  }

  /** The peer sees these writes before any later `send`. `done` is not called if the link closes. */
  transfer(transfers: readonly RdmaTransfer[], done: () => void): void {
    if (!this.isOpen) return;
    let left = transfers.length;
    const oneDone = (): void => {
      if (--left === 0) done();
    };
    if (left === 0) done();
    for (const transfer of transfers) this.waiting.push({ transfer, done: oneDone });
    this.postWaiting();
  }

  /** Registers all of `wanted` when there is room, and then calls `use`, unless the link has closed. */
  register(wanted: readonly Wanted[], use: (registration: Registration) => void): void {
    if (!this.isOpen) return;
    if (wanted.length === 0) {
      use({ regions: [], release: (): boolean => this.isOpen });
      return;
    }
    const lengths = wanted.map(([memory]) => (typeof memory === 'number' ? memory : memory.length));
    let started = false;
    const pending = this.memory.claim(lengths, (claim) => {
      started = true;
      this.claims.add(claim);
      const regions: Region[] = [];
      const registered = this.attempt(() => {
        for (const [memory, access] of wanted) {
          regions.push(
            this.queuePair.register(typeof memory === 'number' ? Buffer.alloc(memory) : memory, access),
          );
        }
      });
      if (registered) use({ regions, release: (): boolean => this.release(regions, claim) });
    });
    if (!started) this.claims.add(pending);
  }

  /** Registers new memory until the link closes. `undefined` if no more may be kept. */
  keep(length: number, access: RegionAccess): Region | undefined {
    const claim = this.isOpen ? this.memory.keep(length) : undefined;
    if (!claim) return undefined;
    this.claims.add(claim);
    let region: Region | undefined;
    this.attempt(() => {
      region = this.queuePair.register(Buffer.alloc(length), access);
    });
    return region;
  }

  close(cause: Error): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.queuePair.destroy();
    this.waiting.length = this.posted.length = 0;
    for (const claim of this.claims) claim.release();
    this.claims.clear();
    this.listener?.closed(cause);
  }

  /** A region that cannot be withdrawn closes the connection (RFC 8166 section 4.5.4). */
  private release(regions: readonly Region[], claim: MemoryClaim): boolean {
    this.attempt(() => {
      for (const region of regions) this.queuePair.deregister(region);
    });
    this.claims.delete(claim);
    claim.release();
    return this.isOpen;
  }

  private attempt(action: () => void): boolean {
    try {
      if (this.isOpen) action();
    } catch (error) {
      this.close(explain(error));
    }
    return this.isOpen;
  }

  private postReceive(id: number): void {
    this.queuePair.postReceive({ id, region: this.pool, start: id * INLINE_SIZE, length: INLINE_SIZE });
  }

  private postWaiting(): void {
    this.attempt(() => {
      for (let work = this.waiting[0]; work && this.posted.length < DEPTHS.sends; work = this.waiting[0]) {
        if ('transfer' in work) {
          const { direction, region, start, length, remote } = work.transfer;
          const request = { id: SEND_QUEUE_ID, region, start, length };
          if (direction === 'read') this.queuePair.postRead(request, remote);
          else this.queuePair.postWrite(request, remote);
          this.posted.push(work.done);
        } else if (!this.postSend(work.parts)) return;
        this.waiting.shift();
      }
    });
  }

  private postSend(parts: readonly Buffer[]): boolean {
    const number = this.freeSendBuffers.pop();
    if (number === undefined) return false;
    const start = number * INLINE_SIZE;
    let length = 0;
    for (const part of parts) {
      this.pool.buffer.set(part, start + length);
      length += part.length;
    }
    this.queuePair.postSend({ id: SEND_QUEUE_ID, region: this.pool, start, length });
    this.waitingSends--;
    this.posted.push(() => this.freeSendBuffers.push(number));
    return true;
  }

  private completed(id: number, length: number): void {
    if (id === SEND_QUEUE_ID) {
      this.posted.shift()?.();
      this.postWaiting();
      return;
    }
    const bytes = Buffer.from(this.pool.buffer.subarray(id * INLINE_SIZE, id * INLINE_SIZE + length));
    // Before the message is acted on, since that may return its credit to the peer.
    if (this.attempt(() => this.postReceive(id))) this.listener?.received(bytes);
  }
}
