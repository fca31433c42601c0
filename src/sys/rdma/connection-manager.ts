// Connections through librdmacm. Each identifier has an event channel of its own, watched by the event loop.

import koffi from 'koffi';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import { errnoName } from '../libc.ts';
import { type Watch, watchReadable } from '../poll.ts';
import { decodeAddress, encodeAddress } from './address.ts';
import type {
  ConnectAttempt,
  ConnectRequest,
  QueueDepths,
  QueuePair,
  SocketAddress,
  Verbs,
} from './verbs.ts';
import { Constant, Layout } from './verbs-layout.ts';
import {
  bytesAt,
  failure,
  intAt,
  loadVerbsLibrary,
  lockedMemoryLimit,
  type Pointer,
  pointerAt,
  type VerbsLibrary,
} from './verbs-library.ts';
import { DeviceQueuePair } from './verbs-queue-pair.ts';

const RESOLVE_MILLISECONDS = 5000;
const BACKLOG = 64;
const RELISTEN_MILLISECONDS = 1000;
/** One short of 7, which for "receiver not ready" means for ever. */
const RETRIES = 6;

interface CmEvent {
  readonly type: number;
  readonly status: number;
  readonly id: Pointer;
  readonly privateData: Buffer;
}

function createChannel(library: VerbsLibrary): Pointer {
  const channel = library.rdma_create_event_channel();
  if (channel) return channel;
  const error = failure('rdma_create_event_channel');
  if (error.code === 'EMFILE' || error.code === 'ENFILE') throw error;
  if (error.code === 'EACCES' || error.code === 'EPERM') {
    throw new RemedyError(
      error.code,
      'the RDMA device may not be opened',
      'give this user access to /dev/infiniband',
    );
  }
  throw new RemedyError(
    'ENODEV',
    'this machine has no RDMA device',
    'load its driver and rdma_ucm, add a software one with "rdma link add rxe0 type rxe netdev INTERFACE", or use TCP',
  );
}

/** An `rdma_cm_id` with its channel, and later its queue pair. */
class Identifier {
  readonly id: Pointer;
  onEvent: (event: CmEvent) => void = () => {};
  private readonly library: VerbsLibrary;
  private readonly channel: Pointer;
  private readonly watch: Watch;
  private queuePair: DeviceQueuePair | undefined = undefined;
  private freed = false;

  /** `requested` is the identifier that came with a peer's request, still on the listener's channel. */
  constructor(library: VerbsLibrary, requested?: Pointer) {
    this.library = library;
    this.channel = createChannel(library);
    const made = Buffer.alloc(8);
    const result = requested
      ? library.rdma_migrate_id(requested, this.channel)
      : library.rdma_create_id(this.channel, made, null, Constant.RDMA_PS_TCP);
    if (result !== 0) {
      const error = failure(requested ? 'rdma_migrate_id' : 'rdma_create_id');
      library.rdma_destroy_event_channel(this.channel);
      throw error;
    }
    this.id = requested ?? made.readBigUInt64LE();
    const descriptor = intAt(this.channel, Layout.rdma_event_channel.fd);
    this.watch = watchReadable(descriptor, () => this.takeEvent());
  }

  address(member: 'route.addr.src_addr' | 'route.addr.dst_addr'): SocketAddress {
    return decodeAddress(
      this.library,
      bytesAt(this.id, Layout.rdma_cm_id[member], Layout.sockaddr_in6.sizeof),
    );
  }

  open(depths: QueueDepths): QueuePair {
    this.queuePair = new DeviceQueuePair(this.library, this.id, depths, () => this.free());
    return this.queuePair;
  }

  /** From now on any news but the handshake's last step is the end of the connection. */
  watchConnection(): void {
    this.onEvent = (event: CmEvent): void => {
      if (event.type !== Constant.RDMA_CM_EVENT_ESTABLISHED) this.queuePair?.end(this.errorOf(event));
    };
  }

  errorOf({ type, status }: CmEvent): ErrnoError {
    if (type === Constant.RDMA_CM_EVENT_DISCONNECTED)
      return new ErrnoError('ECONNRESET', 'the peer disconnected');
    if (type === Constant.RDMA_CM_EVENT_REJECTED) return new ErrnoError('ECONNREFUSED', 'the peer refused');
    const code = status < 0 ? errnoName(-status) : 'EHOSTUNREACH';
    return new ErrnoError(code, `${this.library.rdma_event_str(type)} with ${code}`);
  }

  /** Calls rdma_connect or rdma_accept. */
  handshake(call: 'rdma_connect' | 'rdma_accept', privateData: Buffer): void {
    const at = Layout.rdma_conn_param;
    const parameters = Buffer.concat([Buffer.alloc(at.sizeof), privateData]);
    parameters.writeBigUInt64LE(koffi.address(parameters) + BigInt(at.sizeof), at.private_data);
    parameters[at.private_data_len] = privateData.length;
    // The constants stand for as many RDMA Reads at once as the devices allow. Only a server issues any,
    // and a peer that serves none may refuse a client that asks to (RFC 8166 section 3.1).
    parameters[at.responder_resources] = Constant.RDMA_MAX_RESP_RES;
    parameters[at.initiator_depth] = call === 'rdma_accept' ? Constant.RDMA_MAX_INIT_DEPTH : 0;
    parameters[at.retry_count] = RETRIES;
    parameters[at.rnr_retry_count] = RETRIES;
    if (this.library[call](this.id, parameters) !== 0) throw failure(call);
  }

  reject(): void {
    if (!this.freed) this.library.rdma_reject(this.id, null, 0);
    this.free();
  }

  free(): void {
    if (this.freed) return;
    this.freed = true;
    this.queuePair?.destroy();
    this.watch.close();
    this.library.rdma_destroy_id(this.id);
    this.library.rdma_destroy_event_channel(this.channel);
  }

  private takeEvent(): void {
    const result = Buffer.alloc(8);
    if (this.freed || this.library.rdma_get_cm_event(this.channel, result) !== 0) return;
    const raw = result.readBigUInt64LE();
    const at = Layout.rdma_cm_event;
    const data = pointerAt(raw, at['param.conn.private_data']);
    const length = bytesAt(raw, at['param.conn.private_data_len'], 1).readUInt8();
    const event: CmEvent = {
      type: intAt(raw, at.event),
      status: intAt(raw, at.status),
      id: pointerAt(raw, at.id),
      privateData: data && length ? bytesAt(data, 0, length) : Buffer.alloc(0),
    };
    // First, since destroying or migrating an identifier blocks until its events are acknowledged.
    this.library.rdma_ack_cm_event(raw);
    this.onEvent(event);
  }
}

function dial(library: VerbsLibrary, peer: SocketAddress): ConnectAttempt {
  const address = encodeAddress(library, peer);
  const identifier = new Identifier(library);
  let abandoned: Error | undefined;
  let interrupt = (_cause: Error): void => {};
  const step = (expected: number, start: () => void): Promise<Buffer> =>
    new Promise((resolve, reject) => {
      if (abandoned) throw abandoned;
      interrupt = reject;
      identifier.onEvent = (event: CmEvent): void => {
        identifier.watchConnection();
        if (event.type === expected) resolve(event.privateData);
        else reject(identifier.errorOf(event));
      };
      start();
    });
  return {
    async resolve(depths: QueueDepths): Promise<QueuePair> {
      await step(Constant.RDMA_CM_EVENT_ADDR_RESOLVED, () => {
        if (library.rdma_resolve_addr(identifier.id, null, address, RESOLVE_MILLISECONDS) !== 0) {
          throw failure('rdma_resolve_addr');
        }
      });
      await step(Constant.RDMA_CM_EVENT_ROUTE_RESOLVED, () => {
        if (library.rdma_resolve_route(identifier.id, RESOLVE_MILLISECONDS) !== 0)
          throw failure('rdma_resolve_route');
      });
      if (abandoned) throw abandoned;
      return identifier.open(depths);
    },
    connect: (privateData: Buffer): Promise<Buffer> =>
      step(Constant.RDMA_CM_EVENT_ESTABLISHED, () => identifier.handshake('rdma_connect', privateData)),
    abandon(cause: Error): void {
      abandoned = cause;
      identifier.free();
      interrupt(cause);
    },
  };
}

function incoming(library: VerbsLibrary, { id, privateData }: CmEvent): ConnectRequest | undefined {
  let identifier: Identifier;
  try {
    identifier = new Identifier(library, id);
  } catch {
    // Out of descriptors. Destroying the identifier refuses the peer, which will try again.
    library.rdma_destroy_id(id);
    return undefined;
  }
  identifier.watchConnection();
  return {
    peer: identifier.address('route.addr.dst_addr'),
    privateData,
    open: (depths: QueueDepths): QueuePair => identifier.open(depths),
    accept: (ours: Buffer): void => identifier.handshake('rdma_accept', ours),
    reject: (): void => identifier.reject(),
  };
}

function listeningOn(
  library: VerbsLibrary,
  local: SocketAddress,
  onEvent: Identifier['onEvent'],
): Identifier {
  const address = encodeAddress(library, local);
  const identifier = new Identifier(library);
  try {
    if (library.rdma_bind_addr(identifier.id, address) !== 0) throw failure('rdma_bind_addr');
    if (library.rdma_listen(identifier.id, BACKLOG) !== 0) throw failure('rdma_listen');
  } catch (error) {
    identifier.free();
    throw error;
  }
  identifier.onEvent = onEvent;
  return identifier;
}

function listen(
  library: VerbsLibrary,
  local: SocketAddress,
  onRequest: (request: ConnectRequest) => void,
): ReturnType<Verbs['listen']> {
  let retry: NodeJS.Timeout | undefined;
  let identifier = listeningOn(library, local, onEvent);
  const { port } = identifier.address('route.addr.src_addr');

  function onEvent(event: CmEvent): void {
    // After a bond's failover the address is on another device, and the identifier still on the old one.
    if (event.type === Constant.RDMA_CM_EVENT_ADDR_CHANGE) listenAgain();
    const request = event.type === Constant.RDMA_CM_EVENT_CONNECT_REQUEST && incoming(library, event);
    if (request) onRequest(request);
  }

  function listenAgain(): void {
    identifier.free();
    try {
      identifier = listeningOn(library, { ...local, port }, onEvent);
    } catch {
      // The new device may not have the address yet, or the old connections may still hold the port.
      retry = setTimeout(listenAgain, RELISTEN_MILLISECONDS);
    }
  }

  return {
    port,
    close(): void {
      clearTimeout(retry);
      identifier.free();
    },
  };
}

/** Loads the libraries, or throws a RemedyError. */
export function openVerbs(): Verbs {
  const library = loadVerbsLibrary();
  return {
    lockedMemoryLimit: lockedMemoryLimit(library),
    pageSize: library.getpagesize(),
    dial: (peer) => dial(library, peer),
    listen: (local, onRequest) => listen(library, local, onRequest),
  };
}
