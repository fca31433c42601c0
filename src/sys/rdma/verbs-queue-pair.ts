// A queue pair on libibverbs. Each has a protection domain of its own, so a key that was given to
// one peer is worthless to every other.
import koffi from 'koffi';
import { ErrnoError } from '../../base/errors.ts';
import { type Watch, watchReadable } from '../poll.ts';
import type {
  QueueDepths,
  QueuePair,
  QueuePairListener,
  Region,
  RegionAccess,
  RemoteMemory,
  WorkRequest,
} from './verbs.ts';
import { Constant, Layout } from './verbs-layout.ts';
import { failure, intAt, type Pointer, pointerAt, type VerbsLibrary } from './verbs-library.ts';

const { ibv_sge: SGE, ibv_send_wr: SEND, ibv_recv_wr: RECEIVE, ibv_wc: COMPLETION } = Layout;

const ACCESS_FLAGS: Readonly<Record<RegionAccess, number>> = {
  local: Constant.IBV_ACCESS_LOCAL_WRITE,
  // iWARP delivers the answer to an RDMA Read as a remote write.
  incoming: Constant.IBV_ACCESS_LOCAL_WRITE | Constant.IBV_ACCESS_REMOTE_WRITE,
  'peer-reads': Constant.IBV_ACCESS_REMOTE_READ,
  'peer-writes': Constant.IBV_ACCESS_LOCAL_WRITE | Constant.IBV_ACCESS_REMOTE_WRITE,
};

const POST = koffi.proto('int', ['void *', 'void *', 'void *']);
const POLL = koffi.proto('int', ['void *', 'int', 'void *']);
const NOTIFY = koffi.proto('int', ['void *', 'int']);

/** These are inline functions in the header, so the library has no symbol for them. */
interface ContextOperations {
  postSend(qp: Pointer, request: Buffer, refused: Buffer): number;
  postReceive(qp: Pointer, request: Buffer, refused: Buffer): number;
  poll(cq: Pointer, count: number, completions: Buffer): number;
  notify(cq: Pointer, solicitedOnly: number): number;
}

function operationsOf(context: Pointer): ContextOperations {
  const table = Layout.ibv_context;
  return {
    postSend: koffi.decode(pointerAt(context, table['ops.post_send']), POST),
    postReceive: koffi.decode(pointerAt(context, table['ops.post_recv']), POST),
    poll: koffi.decode(pointerAt(context, table['ops.poll_cq']), POLL),
    notify: koffi.decode(pointerAt(context, table['ops.req_notify_cq']), NOTIFY),
  };
}

export class DeviceQueuePair implements QueuePair {
  private readonly library: VerbsLibrary;
  private readonly operations: ContextOperations;
  private readonly domain: Pointer;
  private readonly channel: Pointer;
  private readonly completionQueue: Pointer;
  private readonly queuePair: Pointer;
  /** Holding the buffers keeps the collector from freeing memory that the device can reach. */
  private readonly regions: Map<Region, Pointer> = new Map();
  /** How to free what was made, in the order of making. Empty once destroyed. */
  private readonly undo: (() => void)[] = [];
  private readonly destroyed: () => void;
  // The device's driver copies a work request while posting it, so one of each is enough.
  private readonly element: Buffer = Buffer.alloc(SGE.sizeof);
  private readonly sendRequest: Buffer = Buffer.alloc(SEND.sizeof);
  private readonly receiveRequest: Buffer = Buffer.alloc(RECEIVE.sizeof);
  private readonly unusedResult: Buffer = Buffer.alloc(8);
  /** Unused as well, but the library reads it back, so it cannot share that buffer. */
  private readonly eventQueue: Buffer = Buffer.alloc(8);
  private readonly completions: Buffer;
  private listener: QueuePairListener | undefined = undefined;
  private endedBy: Error | undefined = undefined;

  /** `id` is a connection manager's identifier with a device. `destroyed` is called last, to free it. */
  constructor(library: VerbsLibrary, id: Pointer, depths: QueueDepths, destroyed: () => void) {
    const context = pointerAt(id, Layout.rdma_cm_id.verbs);
    const entries = depths.sends + depths.receives;
    this.library = library;
    this.destroyed = destroyed;
    this.operations = operationsOf(context);
    this.completions = Buffer.alloc(entries * COMPLETION.sizeof);
    try {
      this.domain = this.own('ibv_alloc_pd', library.ibv_alloc_pd(context), library.ibv_dealloc_pd);
      this.undo.push(() => {
        for (const handle of this.regions.values()) library.ibv_dereg_mr(handle);
        this.regions.clear();
      });
      const channel = library.ibv_create_comp_channel(context);
      this.channel = this.own('ibv_create_comp_channel', channel, library.ibv_destroy_comp_channel);
      const queue = library.ibv_create_cq(context, entries, null, this.channel, 0);
      this.completionQueue = this.own('ibv_create_cq', queue, library.ibv_destroy_cq);
      if (library.rdma_create_qp(id, this.domain, this.attributes(depths)) !== 0)
        throw failure('rdma_create_qp');
      this.undo.push(() => {
        library.rdma_disconnect(id);
        library.rdma_destroy_qp(id);
      });
      this.queuePair = pointerAt(id, Layout.rdma_cm_id.qp);
      this.askForEvent();
    } catch (error) {
      this.free();
      throw error;
    }
    const element = koffi.address(this.element);
    this.sendRequest.writeBigUInt64LE(element, SEND.sg_list);
    this.sendRequest.writeInt32LE(1, SEND.num_sge);
    this.receiveRequest.writeBigUInt64LE(element, RECEIVE.sg_list);
    this.receiveRequest.writeInt32LE(1, RECEIVE.num_sge);
  }

  register(buffer: Buffer, access: RegionAccess): Region {
    this.checkAlive();
    const address = koffi.address(buffer);
    const handle = this.library.ibv_reg_mr(this.domain, address, buffer.length, ACCESS_FLAGS[access]);
    if (!handle) throw failure('ibv_reg_mr');
    const localKey = intAt(handle, Layout.ibv_mr.lkey) >>> 0;
    const region = { buffer, address, localKey, remoteKey: intAt(handle, Layout.ibv_mr.rkey) >>> 0 };
    this.regions.set(region, handle);
    return region;
  }

  deregister(region: Region): void {
    const handle = this.regions.get(region);
    if (handle === undefined) return;
    const errno = this.library.ibv_dereg_mr(handle);
    if (errno !== 0) throw failure('ibv_dereg_mr', errno);
    this.regions.delete(region);
  }

  postReceive(request: WorkRequest): void {
    this.describe(request);
    this.receiveRequest.writeUInt32LE(request.id, RECEIVE.wr_id);
    const errno = this.operations.postReceive(this.queuePair, this.receiveRequest, this.unusedResult);
    if (errno !== 0) throw failure('ibv_post_recv', Math.abs(errno));
  }

  postSend(request: WorkRequest): void {
    this.post(Constant.IBV_WR_SEND, request);
  }

  postRead(request: WorkRequest, from: RemoteMemory): void {
    this.post(Constant.IBV_WR_RDMA_READ, request, from);
  }

  postWrite(request: WorkRequest, to: RemoteMemory): void {
    this.post(Constant.IBV_WR_RDMA_WRITE, request, to);
  }

  listen(listener: QueuePairListener): void {
    this.checkAlive();
    this.listener = listener;
    const descriptor = intAt(this.channel, Layout.ibv_comp_channel.fd);
    const watch: Watch = watchReadable(descriptor, () => this.onEvent());
    this.undo.push(() => watch.close());
    const cause = this.endedBy;
    if (cause) queueMicrotask(() => this.end(cause));
  }

  /** The connection manager saw the connection end. Messages that came before that are delivered. */
  end(cause: Error): void {
    this.endedBy = cause;
    if (this.listener) this.deliverCompletions();
    this.listener?.broken(cause);
  }

  destroy(): void {
    if (this.undo.length === 0) return;
    this.free();
    this.destroyed();
  }

  private own(call: string, made: Pointer | null, free: (made: Pointer) => void): Pointer {
    if (!made) throw failure(call);
    this.undo.push(() => free(made));
    return made;
  }

  private free(): void {
    this.listener = undefined;
    for (const step of this.undo.splice(0).reverse()) step();
  }

  /** A use after `destroy` would be a use of freed C memory. */
  private checkAlive(): void {
    if (this.undo.length === 0) throw new ErrnoError('ENOTCONN', 'the RDMA connection is closed');
  }

  private attributes(depths: QueueDepths): Buffer {
    const at = Layout.ibv_qp_init_attr;
    const attributes = Buffer.alloc(at.sizeof);
    attributes.writeBigUInt64LE(this.completionQueue, at.send_cq);
    attributes.writeBigUInt64LE(this.completionQueue, at.recv_cq);
    attributes.writeUInt32LE(depths.sends, at['cap.max_send_wr']);
    attributes.writeUInt32LE(depths.receives, at['cap.max_recv_wr']);
    attributes.writeUInt32LE(1, at['cap.max_send_sge']);
    attributes.writeUInt32LE(1, at['cap.max_recv_sge']);
    attributes.writeUInt32LE(Constant.IBV_QPT_RC, at.qp_type);
    attributes.writeUInt32LE(1, at.sq_sig_all);
    return attributes;
  }

  private describe({ region, start, length }: WorkRequest): void {
    this.checkAlive();
    this.element.writeBigUInt64LE(region.address + BigInt(start), SGE.addr);
    this.element.writeUInt32LE(length, SGE.length);
    this.element.writeUInt32LE(region.localKey, SGE.lkey);
  }

  private post(opcode: number, request: WorkRequest, remote?: RemoteMemory): void {
    this.describe(request);
    this.sendRequest.writeUInt32LE(request.id, SEND.wr_id);
    this.sendRequest.writeUInt32LE(opcode, SEND.opcode);
    if (remote) {
      this.sendRequest.writeBigUInt64LE(remote.offset, SEND['wr.rdma.remote_addr']);
      this.sendRequest.writeUInt32LE(remote.handle, SEND['wr.rdma.rkey']);
    }
    const errno = this.operations.postSend(this.queuePair, this.sendRequest, this.unusedResult);
    if (errno !== 0) throw failure('ibv_post_send', Math.abs(errno));
  }

  private askForEvent(): void {
    const errno = this.operations.notify(this.completionQueue, 0);
    if (errno !== 0) throw failure('ibv_req_notify_cq', Math.abs(errno));
  }

  private onEvent(): void {
    try {
      if (this.library.ibv_get_cq_event(this.channel, this.eventQueue, this.unusedResult) !== 0) {
        const error = failure('ibv_get_cq_event');
        if (error.code === 'EAGAIN' || error.code === 'EINTR') return;
        throw error;
      }
      this.library.ibv_ack_cq_events(this.completionQueue, 1);
      this.askForEvent();
    } catch (error) {
      this.listener?.broken(error as Error);
    }
    if (this.listener) this.deliverCompletions();
  }

  /** One poll has room for the whole queue, and whatever completes later raises a new event. */
  private deliverCompletions(): void {
    const { completions } = this;
    const room = completions.length / COMPLETION.sizeof;
    const count = this.operations.poll(this.completionQueue, room, completions);
    if (count < 0) this.listener?.broken(new ErrnoError('EIO', 'ibv_poll_cq failed'));
    for (let at = 0; at < count * COMPLETION.sizeof && this.listener; at += COMPLETION.sizeof) {
      const status = completions.readUInt32LE(at + COMPLETION.status);
      if (status !== Constant.IBV_WC_SUCCESS) {
        const text = `an RDMA transfer failed: ${this.library.ibv_wc_status_str(status)}`;
        this.listener.broken(this.endedBy ?? new ErrnoError('EIO', text));
        return;
      }
      const id = completions.readUInt32LE(at + COMPLETION.wr_id);
      this.listener.completed(id, completions.readUInt32LE(at + COMPLETION.byte_len));
    }
  }
}
