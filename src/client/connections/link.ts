import { NO_BYTES } from '../../base/byte-string.ts';
import type { Clock } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { decodeReply, encodeCall } from '../../protocol/compound.ts';
import type { Request } from '../../protocol/operation.ts';
import { type MinorVersion, NFS_PROGRAM, NFS_VERSION, Procedure } from '../../protocol/types.ts';
import { type Channel, ConnectionLost } from '../../rpc/channel.ts';
import type { XdrReader } from '../../xdr/reader.ts';
import type { Statistics } from '../reports/statistics.ts';

/** What all the links of one client share. */
export interface LinkContext {
  readonly clock: Clock;
  readonly machine: Credential;
  readonly statistics: Statistics;
  /** When any of them last had a reply. */
  heardAt: number;
}

const CONTROL_RESULTS_LIMIT = 8192;

/** One connection, and what it is waiting for. */
export class Link {
  readonly name: string;
  readonly channel: Channel;
  private readonly context: LinkContext;
  open = true;
  /** Calls that have had no reply, and their bytes in both directions. A lost call stays counted. */
  calls = 0;
  bytes = 0;
  replies = 0;
  /** Since when `calls` have been waiting without any reply. */
  quietSince = 0;

  constructor(name: string, channel: Channel, context: LinkContext) {
    this.name = name;
    this.channel = channel;
    this.context = context;
  }

  sent(bytes: number, now: number): void {
    if (this.calls++ === 0) this.quietSince = now;
    this.bytes += bytes;
  }

  heard(bytes: number, now: number): void {
    this.calls--;
    this.bytes -= bytes;
    this.replies++;
    this.quietSince = this.context.heardAt = now;
  }

  failed(bytes: number, error: unknown): void {
    if (error instanceof ConnectionLost) this.open = false;
    else {
      this.calls--;
      this.bytes -= bytes;
    }
  }

  close(cause?: Error): void {
    this.open = false;
    this.channel.close(cause);
  }

  /** Sends one operation that needs no slot of the dispatcher's, once, and yields the raw reply. */
  async exchange(minorVersion: MinorVersion, request: Request): Promise<XdrReader> {
    const { clock, machine } = this.context;
    this.sent(0, clock.now());
    try {
      const reader = await this.channel.call({
        program: NFS_PROGRAM,
        version: NFS_VERSION,
        procedure: Procedure.COMPOUND,
        credential: machine,
        args: encodeCall('fore', NO_BYTES, minorVersion, [request]),
        resultsLimit: CONTROL_RESULTS_LIMIT,
      });
      this.heard(0, clock.now());
      return reader;
    } catch (error) {
      this.failed(0, error);
      throw error;
    }
  }

  async ask<R>(minorVersion: MinorVersion, request: Request<R>): Promise<R> {
    const { clock, machine, statistics } = this.context;
    const sentAt = clock.now();
    const reply = decodeReply(await this.exchange(minorVersion, request), [request]);
    statistics.record([request], reply, clock.now() - sentAt, machine.uid);
    if (reply.failure) throw reply.failure;
    return reply.results[0] as R;
  }
}
