// A session's slots and reply cache (RFC 8881 section 2.10.6).
import type { ChannelAttrs } from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import { refuse } from '../refusal.ts';
import type { CachedReply } from './cached-reply.ts';

export interface ReplySlot {
  sequenceid: number;
  /** Of the last request, to tell a retry from a false one. Absent on a slot that was never used. */
  digest: number | undefined;
  reply: CachedReply | undefined;
  running: boolean;
}

export class SessionSlots {
  fore: ChannelAttrs;
  /** Set while a fence waits for the calls in progress. No new one starts. */
  closing = false;
  /** What SEQUENCE asks the client to keep to, after a CB_RECALL_SLOT. */
  targetHighestSlotid = Number.POSITIVE_INFINITY;
  readonly slots: ReplySlot[] = [];
  private readonly working = new Set<ReplySlot>();
  private readonly waiting: (() => void)[] = [];

  constructor(fore: ChannelAttrs) {
    this.fore = fore;
    this.resize(fore);
  }

  get busy(): boolean {
    return this.working.size > 0;
  }

  /** A slot that is given up forgets its number: it starts at 1 when it comes back. */
  resize(fore: ChannelAttrs): void {
    this.fore = fore;
    this.slots.splice(fore.maxRequests);
    while (this.slots.length < fore.maxRequests) {
      this.slots.push({ sequenceid: 0, digest: undefined, reply: undefined, running: false });
    }
  }

  /** Section 2.10.6.4. */
  checkReplyLength(length: number, cacheThis: boolean): void {
    if (length > this.fore.maxResponseSize) refuse(Status.REP_TOO_BIG);
    if (cacheThis && length > this.fore.maxResponseSizeCached) refuse(Status.REP_TOO_BIG_TO_CACHE);
  }

  begin(slot: ReplySlot, sequenceid: number, digest: number): void {
    Object.assign(slot, { sequenceid, digest, reply: undefined, running: true });
    this.working.add(slot);
  }

  /** The slot's call will change nothing more, so no fence need wait for it. */
  settle(slot: ReplySlot): void {
    this.working.delete(slot);
    if (!this.busy) for (const resume of this.waiting.splice(0)) resume();
  }

  /** Stops new calls, and resolves when those in progress are complete. */
  async fence(): Promise<void> {
    this.closing = true;
    if (this.busy) await new Promise<void>((resume) => this.waiting.push(resume));
  }
}
