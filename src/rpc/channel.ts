// ONC RPC (RFC 5531) on one connection. Both ends may call and answer, which is the backchannel.
import type { Credential } from '../base/credential.ts';
import { ErrnoError } from '../base/errors.ts';
import type { XdrReader } from '../xdr/reader.ts';
import type { Encoded } from '../xdr/writer.ts';
import type { Connection } from './transport.ts';

export interface CallTarget {
  readonly program: number;
  readonly version: number;
  readonly procedure: number;
}

export interface RpcCall extends CallTarget {
  /** `undefined` is AUTH_NONE. */
  readonly credential: Credential | undefined;
  readonly args: Encoded;
  /** The longest results, not counting a payload that goes to `sink`. */
  readonly resultsLimit: number;
  readonly sink?:
    | {
        readonly buffer: Buffer;
        /** Given a reader at the start of the results, moves it to the payload's data, or throws. */
        seek(results: XdrReader): void;
      }
    | undefined;
}

export interface IncomingCall extends CallTarget {
  readonly credential: Credential | undefined;
  /** Its buffer is the whole call, header included. */
  readonly args: XdrReader;
  readonly channel: Channel;
}

/** Returns the results, or `undefined` to send nothing. Refuses a call by throwing RpcError or XdrError. */
export type Service = (call: IncomingCall) => Promise<Encoded | undefined>;

export interface Channel {
  readonly connection: Connection;
  /** Resolves with the cause once the connection has ended. */
  readonly closed: Promise<Error>;
  /**
   * Sends once, under a new xid. Rejects with ConnectionLost (it may have run), with RpcError or
   * XdrError, or with another ErrnoError when it was never sent, as for a user without a ticket.
   */
  call(call: RpcCall): Promise<XdrReader>;
  close(cause?: Error): void;
}

/** Opens a channel to one address, ready for calls. `service` answers what the peer sends on it. */
export type Connector = (service: Service) => Promise<Channel>;

export class ConnectionLost extends ErrnoError {
  constructor(cause: Error) {
    super('EIO', `the connection was lost: ${cause.message}`, { cause });
  }
}

export type RpcRefusal =
  | 'PROG_UNAVAIL'
  | 'PROG_MISMATCH'
  | 'PROC_UNAVAIL'
  | 'GARBAGE_ARGS'
  | 'SYSTEM_ERR'
  | 'RPC_MISMATCH'
  | 'AUTH_ERROR';

/** The peer's RPC layer refused the call. */
export class RpcError extends ErrnoError {
  readonly refusal: RpcRefusal;
  /** The auth_stat of AUTH_ERROR, or the lowest and highest version of a mismatch. */
  readonly details: readonly number[];

  constructor(refusal: RpcRefusal, ...details: readonly number[]) {
    super(
      refusal === 'AUTH_ERROR' ? 'EACCES' : 'EIO',
      ['the call was refused:', refusal, ...details].join(' '),
    );
    this.refusal = refusal;
    this.details = details;
  }
}
