// The requester's side of a session's slots (RFC 8881 section 2.10.6.1).

export interface Slot {
  readonly id: number;
  /** The number of the last request that the server is known to have taken on it. */
  sequenceid: number;
  /** `retired` is out of step for good. */
  state: 'free' | 'busy' | 'retired';
}

export function nextSequenceid(slot: Slot): number {
  return (slot.sequenceid + 1) >>> 0;
}

export class SlotTable {
  private readonly slots: Slot[] = [];
  private granted: number;
  private wanted: number;
  /** Only slots below this are handed out. */
  limit: number;
  busy = 0;
  retired = 0;
  /** sa_highest_slotid: the highest slot in use. */
  highestBusy = -1;

  constructor(granted: number, wanted: number) {
    this.granted = granted;
    this.wanted = wanted;
    this.limit = Math.min(granted, wanted);
  }

  /** How many calls may be in flight. */
  get capacity(): number {
    if (this.retired === 0) return this.limit;
    return this.limit - this.slots.filter((slot) => slot.state === 'retired' && slot.id < this.limit).length;
  }

  /** The lowest free slot, so that the server can let go of the high ones. */
  take(): Slot | undefined {
    for (let id = 0; id < this.limit; id++) {
      if (id === this.slots.length) this.slots.push({ id, sequenceid: 0, state: 'free' });
      const slot = this.slots[id] as Slot;
      if (slot.state !== 'free') continue;
      slot.state = 'busy';
      this.busy++;
      if (id > this.highestBusy) this.highestBusy = id;
      return slot;
    }
    return undefined;
  }

  release(slot: Slot, state: 'free' | 'retired' = 'free'): void {
    slot.state = state;
    this.busy--;
    if (state === 'retired') this.retired++;
    while (this.highestBusy >= 0 && this.slots[this.highestBusy]?.state !== 'busy') this.highestBusy--;
  }

  isFree(id: number): boolean {
    return (this.slots[id]?.state ?? 'free') === 'free';
  }

  /** Whether that request is still waiting for its reply. */
  awaits(id: number, sequenceid: number): boolean {
    const slot = this.slots[id];
    return slot?.state === 'busy' && nextSequenceid(slot) === sequenceid;
  }

  /** Follows the server's target. It may pass what the session began with, if the server allows those slots. */
  follow(targetHighestSlotid: number, highestSlotid = 0): void {
    this.limit = Math.min(targetHighestSlotid + 1, Math.max(this.granted, highestSlotid + 1), this.wanted);
    // The target is only a wish, and must not leave us with retired slots alone.
    while (this.retired > 0 && this.capacity === 0 && this.limit < this.granted) this.limit++;
  }

  /** After SESSION_CTL. The server has forgotten the slots that it took away. */
  resize(granted: number, wanted: number): void {
    this.granted = granted;
    this.wanted = wanted;
    this.limit = Math.min(granted, wanted);
    while (this.slots.length > granted && this.slots.at(-1)?.state === 'free') this.slots.pop();
  }
}
