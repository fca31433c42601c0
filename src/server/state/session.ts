// A session's slots and reply cache (RFC 8881 section 2.10.6).
import type { ByteString } from '../../base/byte-string.ts';
import type { ChannelAttrs } from '../../protocol/operations/session.ts';
import type { Backchannel } from './backchannel.ts';
import type { Client } from './client.ts';

export interface Slot {
  sequenceid: number;
  /** Of the last request, to tell a retry from a false one. Absent on a slot that was never used. */
  digest: number | undefined;
  reply: Buffer | undefined;
  running: boolean;
}

export class Session {
  readonly id: ByteString;
  readonly client: Client;
  readonly backchannel: Backchannel;
  fore: ChannelAttrs;
  persistent = false;
  /** Set while a fence waits for the calls in progress. No new one starts. */
  closing = false;
  workflowTag: bigint | undefined;
  /** What SEQUENCE asks the client to keep to, after a CB_RECALL_SLOT. */
  targetHighestSlotid = Number.POSITIVE_INFINITY;
  readonly slots: Slot[] = [];
  private readonly working = new Set<Slot>();
  private readonly waiting: (() => void)[] = [];

  constructor(id: ByteString, client: Client, fore: ChannelAttrs, backchannel: Backchannel) {
    this.id = id;
    this.client = client;
    this.fore = fore;
    this.backchannel = backchannel;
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

  begin(slot: Slot, sequenceid: number, digest: number): void {
    Object.assign(slot, { sequenceid, digest, reply: undefined, running: true });
    this.working.add(slot);
  }

  /** The slot's call will change nothing more, so no fence need wait for it. */
  settle(slot: Slot): void {
    this.working.delete(slot);
    if (!this.busy) for (const resume of this.waiting.splice(0)) resume();
  }

  /** Stops new calls, and resolves when those in progress are complete. */
  async fence(): Promise<void> {
    this.closing = true;
    if (this.busy) await new Promise<void>((resume) => this.waiting.push(resume));
  }
}
