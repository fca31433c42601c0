// One end of a channel: matches replies to calls by xid, and hands the peer's calls to a service.

import { randomBytes } from 'node:crypto';
import type { RandomBytes } from '../base/clock.ts';
import type { Credential } from '../base/credential.ts';
import { FlightMap } from '../base/flight-map.ts';
import { withResolvers } from '../base/with-resolvers.ts';
import { getU32, XdrError, XdrReader } from '../xdr/reader.ts';
import type { Encoded } from '../xdr/writer.ts';
import { authSys, authSysDecoder } from './auth/auth-sys.ts';
import {
  type Channel,
  ConnectionLost,
  type Connector,
  type IncomingCall,
  type RpcCall,
  RpcError,
  type Service,
} from './channel.ts';
import {
  AUTH_BADCRED,
  AUTH_NONE,
  AUTH_SYS,
  CALL,
  REPLY,
  REPLY_HEADER_BYTES,
  RPC_VERSION,
  readAcceptance,
  readAuth,
  readVerifier,
  refusalReply,
  startCall,
  startReply,
} from './message.ts';
import type { Exchange, Protection, Security } from './security.ts';
import type { Acceptor, Connection, ConnectionListener, Dialer, PayloadSink, Received } from './transport.ts';

/** The xid and the message type. */
const PREFIX_BYTES = 8;
/** Above either, no more is read from the peer until some of its calls are answered. */
const MOST_CALLS_IN_SERVICE = 2048;
const MOST_BYTES_IN_SERVICE = 128 << 20;

interface Waiting {
  readonly protection: Protection;
  resolve(results: XdrReader): void;
  reject(error: unknown): void;
}

class ReplySink implements PayloadSink {
  readonly buffer: Buffer;
  private readonly sink: NonNullable<RpcCall['sink']>;

  constructor(sink: NonNullable<RpcCall['sink']>) {
    this.buffer = sink.buffer;
    this.sink = sink;
  }

  locate(head: Buffer): number | undefined {
    const reader = new XdrReader(head, PREFIX_BYTES);
    try {
      readVerifier(reader);
      readAcceptance(reader);
      this.sink.seek(reader);
      return reader.position;
    } catch {
      // The reply is then read whole, and whatever is wrong with it shows there.
      return undefined;
    }
  }
}

class Endpoint implements Channel, Exchange {
  readonly connection: Connection;
  private readonly ending = withResolvers<Error>();
  readonly closed = this.ending.promise;
  readonly call: Channel['call'];
  private readonly service: Service;
  private readonly waiting = new FlightMap<Waiting>();
  private readonly decodeAuthSys = authSysDecoder();
  private cause: Error | undefined = undefined;
  private xid: number;
  private callsInService = 0;
  private bytesInService = 0;

  constructor(connection: Connection, service: Service, security: Security, random: RandomBytes) {
    this.connection = connection;
    this.service = service;
    this.xid = random(4).readUInt32BE() >>> 2;
    this.call = security(this);
  }

  send(call: RpcCall, protection: Protection): Promise<XdrReader> {
    return new Promise((resolve, reject) => {
      if (this.cause) throw new ConnectionLost(this.cause);
      const xid = this.nextXid();
      const message = protection.seal(startCall(xid, call), call.args);
      this.waiting.add(xid, { protection, resolve, reject });
      try {
        this.connection.sendCall(xid, message, {
          limit: REPLY_HEADER_BYTES + protection.replyOverhead + call.resultsLimit,
          sink: call.sink && new ReplySink(call.sink),
        });
      } catch (error) {
        this.waiting.take(xid);
        throw error;
      }
    });
  }

  close(cause?: Error): void {
    this.connection.close(cause);
  }

  ended(cause: Error): void {
    this.cause = cause;
    this.ending.resolve(cause);
    const lost = new ConnectionLost(cause);
    for (const { reject } of this.waiting.values()) reject(lost);
    this.waiting.clear();
  }

  message({ bytes, placed }: Received): void {
    const type = bytes.length < PREFIX_BYTES ? undefined : getU32(bytes, 4);
    if (type === REPLY) this.settle(getU32(bytes, 0), new XdrReader(bytes, PREFIX_BYTES, placed));
    else if (type === CALL) void this.answer(getU32(bytes, 0), new XdrReader(bytes, PREFIX_BYTES, placed));
    else this.close(new XdrError('the peer sent something that is not an RPC message'));
  }

  failed(xid: number, cause: string): void {
    const error = new RpcError('SYSTEM_ERR');
    error.message = cause;
    this.waiting.take(xid)?.reject(error);
  }

  /** Xids stay below 2^30, where V8 needs no heap number for one. */
  private nextXid(): number {
    do this.xid = (this.xid + 1) & 0x3fffffff;
    while (this.waiting.get(this.xid));
    return this.xid;
  }

  private settle(xid: number, reply: XdrReader): void {
    const waiting = this.waiting.take(xid);
    if (!waiting) return;
    try {
      waiting.resolve(waiting.protection.open(reply));
    } catch (error) {
      waiting.reject(error);
    }
  }

  private async answer(xid: number, reader: XdrReader): Promise<void> {
    let reply: Encoded | undefined;
    this.countInService(1, reader.buffer.length);
    try {
      const results = await this.service(this.readCall(reader));
      if (results) {
        const writer = startReply(xid);
        writer.append(results);
        reply = writer.finish();
      }
    } catch (error) {
      const refusal = error instanceof XdrError ? 'GARBAGE_ARGS' : 'SYSTEM_ERR';
      reply = refusalReply(xid, error instanceof RpcError ? error : new RpcError(refusal)).finish();
    }
    if (reply && !this.cause) this.connection.sendReply(xid, reply);
    this.countInService(-1, -reader.buffer.length);
  }

  private countInService(calls: number, bytes: number): void {
    this.callsInService += calls;
    this.bytesInService += bytes;
    this.connection.holdInput?.(
      this.callsInService > MOST_CALLS_IN_SERVICE || this.bytesInService > MOST_BYTES_IN_SERVICE,
    );
  }

  private readCall(args: XdrReader): IncomingCall {
    if (args.u32() !== RPC_VERSION) throw new RpcError('RPC_MISMATCH', RPC_VERSION, RPC_VERSION);
    const program = args.u32();
    const version = args.u32();
    const procedure = args.u32();
    return { program, version, procedure, credential: this.readCredential(args), args, channel: this };
  }

  private readCredential(reader: XdrReader): Credential | undefined {
    try {
      const { flavor, body } = readAuth(reader);
      readAuth(reader);
      if (flavor === AUTH_SYS) return this.decodeAuthSys(body);
      if (flavor === AUTH_NONE) return undefined;
    } catch {
      // A credential that cannot be read is refused like one of an unknown flavour.
    }
    throw new RpcError('AUTH_ERROR', AUTH_BADCRED);
  }
}

export function connector(dialer: Dialer, security: Security, random: RandomBytes = randomBytes): Connector {
  return async (service: Service): Promise<Channel> => {
    let endpoint: Endpoint | undefined;
    // The peer may speak, or hang up, before the dialer's promise gets back here.
    const early: ((endpoint: Endpoint) => void)[] = [];
    const connection = await dialer({
      message(received: Received): void {
        if (endpoint) endpoint.message(received);
        else early.push((ready) => ready.message(received));
      },
      failed: (xid: number, cause: string): void => endpoint?.failed(xid, cause),
      closed(cause: Error): void {
        if (endpoint) endpoint.ended(cause);
        else early.push((ready) => ready.ended(cause));
      },
    });
    endpoint = new Endpoint(connection, service, security, random);
    for (const event of early.splice(0)) event(endpoint);
    return endpoint;
  };
}

/** Calls made on an accepted channel go under AUTH_SYS, or AUTH_NONE where they have no credential. */
export function acceptor(
  service: Service,
  onChannel?: (channel: Channel) => void,
  random: RandomBytes = randomBytes,
): Acceptor {
  const security = authSys('');
  return (connection: Connection): ConnectionListener => {
    const endpoint = new Endpoint(connection, service, security, random);
    onChannel?.(endpoint);
    return {
      message: (received: Received): void => endpoint.message(received),
      failed: (xid: number, cause: string): void => endpoint.failed(xid, cause),
      closed: (cause: Error): void => endpoint.ended(cause),
    };
  };
}
