// One RPC-over-RDMA connection. Both ends call and answer (RFC 8167), so each has both halves.

import { ErrnoError } from '../../base/errors.ts';
import type { SocketAddress } from '../../sys/rdma/verbs.ts';
import type { Encoded } from '../../xdr/writer.ts';
import { CALL } from '../message.ts';
import type { Acceptor, Connection, ConnectionListener, ReplyRoom, TransportCounters } from '../transport.ts';
import type { CallDirection, End } from './end.ts';
import { decodeHeader, type Message, SHORTEST_HEADER } from './header.ts';
import type { RdmaLink } from './link.ts';
import type { Thresholds } from './private-data.ts';
import { Requester } from './requester.ts';
import { Responder } from './responder.ts';

export class RdmaConnection implements Connection {
  readonly kind = 'rdma';
  readonly peer: SocketAddress;
  readonly counters: TransportCounters = { inlineBytes: 0, directBytes: 0 };
  readonly backchannelLimit: number;
  private readonly link: RdmaLink;
  /** The direction of this end's own calls. */
  private readonly calls: CallDirection;
  private readonly requester: Requester;
  private readonly responder: Responder;
  private listener: ConnectionListener | undefined = undefined;

  constructor(link: RdmaLink, peer: SocketAddress, thresholds: Thresholds, calls: CallDirection) {
    this.link = link;
    this.peer = peer;
    this.calls = calls;
    this.backchannelLimit = Math.min(thresholds.send, thresholds.receive) - SHORTEST_HEADER;
    const listener: End['listener'] = {
      message: (received) => this.listener?.message(received),
      failed: (xid, cause) => this.listener?.failed?.(xid, cause),
    };
    const end: End = { link, thresholds, counters: this.counters, listener };
    this.requester = new Requester(end, calls);
    this.responder = new Responder(end, calls === 'forward' ? 'backward' : 'forward');
  }

  start(acceptor: Acceptor): void {
    let closedBy: Error | undefined;
    this.link.listen({
      received: (bytes) => this.received(bytes),
      closed: (cause) => {
        closedBy = cause;
        this.listener?.closed(cause);
        this.listener = undefined;
      },
    });
    const listener = acceptor(this);
    // The acceptor itself may have closed the connection.
    if (closedBy) listener.closed(closedBy);
    else this.listener = listener;
  }

  sendCall(xid: number, message: Encoded, room: ReplyRoom): void {
    this.requester.call(xid, message, room);
  }

  sendReply(xid: number, message: Encoded): void {
    this.responder.reply(xid, message);
  }

  close(cause: Error = new ErrnoError('ECONNABORTED', 'the connection was closed')): void {
    this.link.close(cause);
  }

  private received(bytes: Buffer): void {
    const header = decodeHeader(bytes);
    if (header.kind === 'message') {
      if (this.isCall(header)) this.responder.called(header);
      else this.requester.replied(header);
    } else if (header.kind === 'error') {
      this.requester.refused(header.xid, header.credits, header.cause);
    } else if (header.kind === 'invalid' && this.calls === 'backward') {
      // A server takes it for a call and says so; a client takes it for a reply (RFC 8166 section 4.5).
      this.responder.refuse(header.xid, header.version);
    }
  }

  /** Only forward messages are ever long, so one with nothing inline has that direction. */
  private isCall({ inline }: Message): boolean {
    return inline ? inline.readUInt32BE(4) === CALL : this.calls === 'backward';
  }
}
