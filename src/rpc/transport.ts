// The one interface of the TCP, TLS and RDMA transports. A message is a whole RPC message, xid first.
import type { Encoded } from '../xdr/writer.ts';

/** Memory that a reply's payload should land in without a copy. A transport may ignore it. */
export interface PayloadSink {
  readonly buffer: Buffer;
  /**
   * For stream transports: where the payload's data starts in `head`, the first bytes of the reply
   * (its length is the word before). `undefined` if `head` does not show that.
   */
  locate(head: Buffer): number | undefined;
}

/** What a call's reply may need. RDMA sets up its chunks from this. */
export interface ReplyRoom {
  /** The longest reply, not counting what goes to `sink`. */
  readonly limit: number;
  readonly sink?: PayloadSink | undefined;
}

/** The receiver owns `bytes`; the transport never reuses them. */
export interface Received {
  readonly bytes: Buffer;
  /** The filled start of the call's sink. Then `bytes` has the payload's length but not its data or padding. */
  readonly placed?: Buffer | undefined;
}

export interface ConnectionListener {
  message(received: Received): void;
  /** The transport gave up on one call, which may have run. The connection lives on. */
  failed?(xid: number, cause: string): void;
  /** Called once. From then on the transport touches no sink and sends no byte of any message. */
  closed(cause: Error): void;
}

export interface TransportCounters {
  inlineBytes: number;
  /** Payload that RDMA moved straight between the two sides' memory. */
  directBytes: number;
}

export interface Connection {
  readonly kind: 'tcp' | 'tls' | 'rdma';
  readonly peer: { readonly address: string; readonly port: number };
  readonly counters: Readonly<TransportCounters>;
  /** The longest call or reply in the backward direction, where the transport limits that. */
  readonly backchannelLimit?: number | undefined;
  /** The message and the sink are on loan until the reply or `closed`. Waits for credits by itself. */
  sendCall(xid: number, message: Encoded, room: ReplyRoom): void;
  /** The message must never change afterwards. */
  sendReply(xid: number, message: Encoded): void;
  /** Asks a serving side to take in no more messages for now. RDMA has credits for that. */
  holdInput?(held: boolean): void;
  close(cause?: Error): void;
}

/** Resolves the name afresh and connects. Rejects with a RemedyError. */
export type Dialer = (listener: ConnectionListener) => Promise<Connection>;

/** Called for each incoming connection. */
export type Acceptor = (connection: Connection) => ConnectionListener;

export interface Listening {
  readonly port: number;
  close(): Promise<void>;
}
