// The persistent reply cache (RFC 8881 section 2.10.6.5). After a restart a session is dead: it
// answers retries from its stored slots, and DEADSESSION to anything new.
import { type ByteString, bufferOf } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import type { ServerSettings } from '../settings.ts';
import type { CachedReply } from './cached-reply.ts';
import type { ReplySlot } from './session.ts';
import type { Store } from './store.ts';

interface SlotRecord {
  sequenceid: number;
  digest: number;
  /** Base 64. Absent while the call runs: a crash then leaves its outcome unknown. */
  reply: string | undefined;
  payload: CachedReply['payload'];
}

const LEASES_KEPT = 10;

function prefixOf(sessionId: ByteString): string {
  return `session-${bufferOf(sessionId).toString('hex')}-`;
}

export class PersistentReplies {
  private readonly store: Store;
  private readonly dead = new Map<string, Map<number, ReplySlot>>();
  private readonly timer: Timer | undefined;

  constructor(settings: ServerSettings, store: Store) {
    this.store = store;
    for (const name of store.names()) {
      const [, prefix, slotid] = /^(session-[\da-f]{32}-)(\d+)$/.exec(name) ?? [];
      if (!prefix) continue;
      const { sequenceid, digest, reply, payload } = store.read<SlotRecord>(
        name,
        (record) =>
          Number.isInteger(record.sequenceid) &&
          typeof (record.reply ?? '') === 'string' &&
          (!record.payload || [record.payload.position, record.payload.length].every(Number.isInteger)),
      ) as SlotRecord;
      const slot = {
        sequenceid,
        digest,
        reply: reply ? { bytes: Buffer.from(reply, 'base64'), payload } : undefined,
        running: false,
      };
      this.dead.set(prefix, (this.dead.get(prefix) ?? new Map()).set(Number(slotid), slot));
    }
    if (this.dead.size === 0) return;
    this.timer = settings.clock.after(settings.leaseSeconds * 1000 * LEASES_KEPT, () => {
      for (const prefix of this.dead.keys()) this.removeAll(prefix);
    });
  }

  deadSlots(sessionId: ByteString): ReadonlyMap<number, ReplySlot> | undefined {
    return this.dead.get(prefixOf(sessionId));
  }

  save(sessionId: ByteString, slotid: number, { sequenceid, digest, reply }: ReplySlot): void {
    this.store.write(prefixOf(sessionId) + slotid, {
      sequenceid,
      digest,
      reply: reply?.bytes.toString('base64'),
      payload: reply?.payload,
    });
  }

  forget(sessionId: ByteString): void {
    this.removeAll(prefixOf(sessionId));
  }

  close(): void {
    this.timer?.cancel();
  }

  private removeAll(prefix: string): void {
    this.dead.delete(prefix);
    for (const name of this.store.names()) if (name.startsWith(prefix)) this.store.remove(name);
  }
}
