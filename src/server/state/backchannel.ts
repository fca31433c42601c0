// The server's end of one session's backchannel (RFC 8881 sections 2.10.3.1 and 20.9).
import { type ByteString, NO_BYTES } from '../../base/byte-string.ts';
import { type Clock, sleep } from '../../base/clock.ts';
import { type Credential, userCredential } from '../../base/credential.ts';
import { decodeReply, encodeCall, type Reply } from '../../protocol/compound.ts';
import type { ArgsOf, Request, ResultOf, Results } from '../../protocol/operation.ts';
import { CB_SEQUENCE, CB_SEQUENCE_QUERY } from '../../protocol/operations/callbacks.ts';
import type { BACKCHANNEL_CTL, ChannelAttrs } from '../../protocol/operations/session.ts';
import { NfsError, Status } from '../../protocol/status.ts';
import { CALLBACK_VERSION, type MinorVersion, Procedure } from '../../protocol/types.ts';
import { type Channel, ConnectionLost } from '../../rpc/channel.ts';
import { refuse } from '../refusal.ts';

/** The fore-channel call whose reply a callback may overtake (section 2.10.6.3). */
export interface ReferringCall {
  readonly sessionId: ByteString;
  readonly slotid: number;
  readonly sequenceid: number;
}

export interface CallbackChannelOptions {
  readonly sessionId: ByteString;
  readonly minorVersion: MinorVersion;
  readonly attrs: ChannelAttrs;
  readonly clock: Clock;
  /** A connection that leaves a callback unanswered for this long is closed, so the client binds another. */
  readonly timeout: number;
}

const RETRY_DELAY = 100;
const RESULTS_LIMIT = 1024;

export class CallbackChannel {
  attrs: ChannelAttrs;
  /** A slot could not be brought back in step, so the client should make a new session. */
  faulty = false;
  /** The last number used on each slot. */
  readonly sequenceids: number[] = [];
  private readonly options: CallbackChannelOptions;
  private readonly channels = new Set<Channel>();
  private readonly inUse = new Set<number>();
  private readonly waiting: (() => void)[] = [];
  private program = 0;
  private credential: Credential | undefined;
  private everBound = false;
  private closed = false;

  constructor(options: CallbackChannelOptions) {
    this.options = options;
    this.attrs = options.attrs;
  }

  get up(): boolean {
    return this.channels.size > 0 && this.attrs.maxRequests > 0 && !this.faulty;
  }

  get lost(): boolean {
    return this.everBound && this.channels.size === 0;
  }

  get busy(): boolean {
    return this.inUse.size > 0;
  }

  configure({ callbackProgram, callbackSecurity }: ArgsOf<typeof BACKCHANNEL_CTL>): void {
    const security = callbackSecurity.find(({ kind }) => kind !== 'gss');
    if (!security && callbackSecurity.length > 0) refuse(Status.NOENT);
    this.program = callbackProgram;
    this.credential =
      security?.kind === 'sys' ? userCredential(security.uid, security.gid, security.gids) : undefined;
  }

  resize(attrs: ChannelAttrs): void {
    this.attrs = attrs;
    this.sequenceids.splice(attrs.maxRequests);
    this.wake();
  }

  has(channel: Channel): boolean {
    return this.channels.has(channel);
  }

  bind(channel: Channel): void {
    if (!this.channels.delete(channel)) void channel.closed.then(() => this.unbind(channel));
    this.channels.add(channel);
    this.everBound = true;
    this.wake();
  }

  unbind(channel: Channel): void {
    this.channels.delete(channel);
  }

  close(): void {
    this.closed = true;
    this.channels.clear();
    this.wake();
  }

  /** Sends one CB_COMPOUND exactly once, however often the connection is cut. Fails if the session ends. */
  async send<const T extends readonly Request[]>(
    requests: T,
    referring?: ReferringCall,
  ): Promise<Results<T>> {
    let slotid = 0;
    while (this.inUse.has(slotid) || slotid >= this.attrs.maxRequests) {
      if (++slotid < this.attrs.maxRequests) continue;
      await this.change();
      slotid = 0;
    }
    this.inUse.add(slotid);
    try {
      const { results, failure } = await this.sendOnSlot(slotid, requests, referring);
      if (failure) throw failure;
      return results.slice(1) as Results<T>;
    } finally {
      this.inUse.delete(slotid);
      this.wake();
    }
  }

  private async sendOnSlot(
    slotid: number,
    requests: readonly Request[],
    referring?: ReferringCall,
  ): Promise<Reply> {
    for (let calibrated = false; ; ) {
      const sequenceid = ((this.sequenceids[slotid] ?? 0) + 1) >>> 0;
      const reply = await this.exchange([
        CB_SEQUENCE({
          sessionId: this.options.sessionId,
          sequenceid,
          slotid,
          highestSlotid: Math.max(...this.inUse),
          cacheThis: false,
          referringCallLists: referring ? [{ sessionId: referring.sessionId, calls: [referring] }] : [],
        }),
        ...requests,
      ]);
      if (reply.results.length > 0) {
        this.sequenceids[slotid] = sequenceid;
        // It ran before the connection was cut, but its answer is gone. Every callback is safe to repeat.
        if (reply.failure?.status === Status.RETRY_UNCACHED_REP) continue;
        return reply;
      }
      const status = reply.failure?.status;
      if (status === Status.DELAY) {
        await sleep(this.options.clock, RETRY_DELAY);
      } else if (status === Status.RETRY_UNCACHED_REP || (status === Status.SEQ_FALSE_RETRY && !calibrated)) {
        this.sequenceids[slotid] = sequenceid;
        await sleep(this.options.clock, RETRY_DELAY);
      } else if (status === Status.SEQ_MISORDERED && !calibrated && (await this.calibrate(slotid))) {
        calibrated = true;
      } else {
        this.faulty ||= status === Status.SEQ_MISORDERED;
        return reply;
      }
    }
  }

  /** draft-mzhang-nfsv4-sequence-id-calibration-01 section 2.2.4. */
  private async calibrate(slotid: number): Promise<boolean> {
    const { sessionId, minorVersion } = this.options;
    const query = CB_SEQUENCE_QUERY[minorVersion];
    const reply = await this.exchange([query({ sessionId, slotid })]).catch(() => undefined);
    const answer = reply?.results[0] as ResultOf<typeof query> | undefined;
    if (answer) this.sequenceids[slotid] = answer.sequenceid;
    return answer !== undefined;
  }

  private async exchange(requests: readonly Request[]): Promise<Reply> {
    const { clock, minorVersion, timeout } = this.options;
    const args = encodeCall('back', NO_BYTES, minorVersion, requests);
    for (;;) {
      const channel = [...this.channels].at(-1);
      if (!channel) {
        await this.change();
        continue;
      }
      const timer = clock.after(timeout, () => channel.close(new Error('a callback went unanswered')));
      try {
        const { program, credential } = this;
        const call = { program, version: CALLBACK_VERSION, procedure: Procedure.COMPOUND, credential, args };
        return decodeReply(await channel.call({ ...call, resultsLimit: RESULTS_LIMIT }), requests);
      } catch (error) {
        if (!(error instanceof ConnectionLost)) throw error;
        this.unbind(channel);
      } finally {
        timer.cancel();
      }
    }
  }

  private async change(): Promise<void> {
    if (this.closed) throw new NfsError(Status.CB_PATH_DOWN);
    await new Promise<void>((resume) => this.waiting.push(resume));
  }

  private wake(): void {
    for (const resume of this.waiting.splice(0)) resume();
  }
}
