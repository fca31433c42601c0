// An RDMA fabric in memory that is as unforgiving as a real one: a Send with no receive posted, an
// access outside a region or its rights, and an overfull queue each break the connection.
import { ErrnoError } from '../../../src/base/errors.ts';
import type {
  ConnectRequest,
  QueueDepths,
  QueuePair,
  QueuePairListener,
  Region,
  RegionAccess,
  RemoteMemory,
  Verbs,
  WorkRequest,
} from '../../../src/sys/rdma/verbs.ts';

const PAGE = 4096;
let nextKey = 1;

export class FakeQueuePair implements QueuePair {
  peer!: FakeQueuePair;
  readonly regions = new Map<number, Region & { access: RegionAccess }>();
  readonly receives: WorkRequest[] = [];
  /** Each Send, as it went over the wire. */
  readonly sent: Buffer[] = [];
  destroyed = false;
  registrations = 0;
  private outstanding = 0;
  private listener?: QueuePairListener;
  private readonly events: ((listener: QueuePairListener) => void)[] = [];

  constructor(
    private readonly verbs: FakeVerbs,
    private readonly depths: QueueDepths,
  ) {}

  /** The buffers that the peer was given a right to. */
  get exposed() {
    return [...this.regions.values()].filter(({ access }) => access.startsWith('peer-'));
  }

  register(buffer: Buffer, access: RegionAccess) {
    if (this.destroyed || buffer.length === 0) throw new ErrnoError('EINVAL');
    if (this.verbs.locked + buffer.length > this.verbs.enforcedLimit) throw new ErrnoError('ENOMEM');
    this.registrations++;
    const key = nextKey++;
    const region = { buffer, access, address: BigInt(key) << 32n, localKey: key, remoteKey: key };
    this.regions.set(key, region);
    this.verbs.mostLocked = Math.max(this.verbs.mostLocked, this.verbs.locked);
    return region;
  }

  deregister(region: Region) {
    this.regions.delete(region.localKey);
  }

  postReceive(request: WorkRequest) {
    if (this.receives.push(request) > this.depths.receives) throw new ErrnoError('ENOSPC');
  }

  postSend(request: WorkRequest) {
    this.post(request, (bytes) => {
      const receive = this.peer.receives.shift();
      if (!receive) throw new Error('receiver not ready');
      if (bytes.length > receive.length) throw new Error('the message is too long for its receive');
      this.sent.push(Buffer.from(bytes));
      bytes.copy(this.peer.local(receive));
      this.peer.tell((listener) => listener.completed(receive.id, bytes.length));
    });
  }

  postRead(request: WorkRequest, from: RemoteMemory) {
    this.post(request, (bytes) => this.peer.reach(from, bytes.length, 'peer-reads').copy(bytes));
  }

  postWrite(request: WorkRequest, to: RemoteMemory) {
    this.post(request, (bytes) => bytes.copy(this.peer.reach(to, bytes.length, 'peer-writes')));
  }

  listen(listener: QueuePairListener) {
    this.listener = listener;
    this.tell(() => {});
  }

  destroy() {
    this.destroyed = true;
    this.regions.clear();
    this.peer?.tell((listener) => listener.broken(new ErrnoError('ECONNRESET', 'the peer disconnected')));
  }

  cut(cause: Error) {
    for (const end of [this, this.peer]) end.tell((listener) => listener.broken(cause));
  }

  /** What the peer gets when it asks for this memory. */
  reach({ handle, offset }: RemoteMemory, length: number, access: RegionAccess) {
    const region = this.regions.get(handle);
    const start = Number(offset - (region?.address ?? 0n));
    if (region?.access !== access || start < 0 || start + length > region.buffer.length) {
      throw new Error('remote access error');
    }
    return region.buffer.subarray(start, start + length);
  }

  private local({ region, start, length }: WorkRequest) {
    if (!this.regions.has(region.localKey) || start + length > region.buffer.length) {
      throw new Error('local protection error');
    }
    return region.buffer.subarray(start, start + length);
  }

  /** Memory is touched only later, as a device would. */
  private post(request: WorkRequest, perform: (bytes: Buffer) => void) {
    if (this.destroyed || ++this.outstanding > this.depths.sends) throw new ErrnoError('ENOSPC');
    setImmediate(() => {
      if (this.destroyed || this.peer.destroyed) return;
      try {
        perform(this.local(request));
      } catch (error) {
        return this.cut(error as Error);
      }
      this.tell((listener) => {
        this.outstanding--;
        listener.completed(request.id, 0);
      });
    });
  }

  private tell(event: (listener: QueuePairListener) => void) {
    this.events.push(event);
    setImmediate(() => {
      while (this.listener && !this.destroyed && this.events.length > 0) this.events.shift()?.(this.listener);
    });
  }
}

type Listeners = Map<number, (request: ConnectRequest) => void>;

/** One machine. Those made with the same `listeners` are on one fabric. */
export class FakeVerbs implements Verbs {
  readonly pageSize = PAGE;
  readonly queuePairs: FakeQueuePair[] = [];
  enforcedLimit: number;
  mostLocked = 0;
  /** What the peer sees of this machine's private data. */
  rewritePrivateData = (data: Buffer) => data;

  constructor(
    readonly listeners: Listeners = new Map(),
    readonly lockedMemoryLimit = Number.POSITIVE_INFINITY,
  ) {
    this.enforcedLimit = lockedMemoryLimit;
  }

  get locked() {
    const regions = this.queuePairs.flatMap((queuePair) => [...queuePair.regions.values()]);
    return regions.reduce((sum, { buffer }) => sum + buffer.length, 0);
  }

  dial({ port }: { port: number }) {
    let ours: FakeQueuePair | undefined;
    let interrupt = (_cause: Error) => {};
    return {
      resolve: async (depths: QueueDepths) => {
        ours = this.open(depths);
        return ours;
      },
      connect: (privateData: Buffer) =>
        new Promise<Buffer>((accept, reject) => {
          interrupt = reject;
          const refuse = () => reject(new ErrnoError('ECONNREFUSED'));
          const request = {
            from: ours,
            privateData: this.rewritePrivateData(privateData),
            accept,
            reject: refuse,
          };
          (this.listeners.get(port) ?? refuse)(request as never);
        }),
      abandon(cause: Error) {
        ours?.destroy();
        interrupt(cause);
      },
    };
  }

  listen({ port }: { port: number }, onRequest: (request: ConnectRequest) => void) {
    if (this.listeners.has(port)) throw new ErrnoError('EADDRINUSE');
    this.listeners.set(port, (request) => {
      const { from } = request as ConnectRequest & { from: FakeQueuePair };
      onRequest({
        ...request,
        peer: { address: '127.0.0.1', port: 40000 },
        open: (depths) => {
          from.peer = this.open(depths);
          from.peer.peer = from;
          return from.peer;
        },
        accept: (data) => request.accept(this.rewritePrivateData(data)),
      });
    });
    return { port, close: () => void this.listeners.delete(port) };
  }

  private open(depths: QueueDepths) {
    const queuePair = new FakeQueuePair(this, depths);
    this.queuePairs.push(queuePair);
    return queuePair;
  }
}
