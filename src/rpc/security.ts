// Where a security flavour meets a channel: it adds credentials to each call and checks each reply.
import type { XdrReader } from '../xdr/reader.ts';
import type { Encoded, XdrWriter } from '../xdr/writer.ts';
import type { Channel, RpcCall } from './channel.ts';

export interface Protection {
  /** The most bytes that it adds to a reply. */
  readonly replyOverhead: number;
  /** Adds credential, verifier and arguments to a call's header. */
  seal(header: XdrWriter, args: Encoded): Encoded;
  /** Given a reply from after its message type, returns the results or throws. */
  open(reply: XdrReader): XdrReader;
}

/** A channel as its flavour sees it. */
export interface Exchange extends Pick<Channel, 'connection' | 'closed' | 'close'> {
  send(call: RpcCall, protection: Protection): Promise<XdrReader>;
}

/** Called once for each channel; returns that channel's `call`. */
export type Security = (exchange: Exchange) => Channel['call'];
