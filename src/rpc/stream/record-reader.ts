// Cuts a byte stream into RPC records (RFC 5531 section 11). It tells the socket where the next
// bytes belong, so that the kernel puts a READ's data straight into the memory that waits for it.
import { FlightMap } from '../../base/flight-map.ts';
import { getU32, XdrError } from '../../xdr/reader.ts';
import { padding } from '../../xdr/writer.ts';
import { REPLY } from '../message.ts';
import type { PayloadSink, Received } from '../transport.ts';

export const MARK_BYTES = 4;
export const LAST_FRAGMENT = 0x80000000;
export const DEFAULT_RECORD_LIMIT = (16 << 20) + 65536;

/** A payload is looked for once this much of its record is here. A shorter record is just copied. */
const HEAD_BYTES = 1024;
/** Less than this is cheaper to copy than to fetch with a system call of its own. */
export const DIRECT_BYTES = 16384;
const SCRATCH_BYTES = 65536;
const NOTHING: Buffer = Buffer.alloc(0);

export class RecordReader {
  private readonly limit: number;
  private readonly deliver: (received: Received) => void;
  private readonly sinks = new FlightMap<PayloadSink>();
  private largeSinks = 0;
  /** Takes the bytes that have no other place. Up to `kept` it holds records that were delivered from it. */
  private scratch = NOTHING;
  private kept = 0;
  /** The part of it that `space` last gave out. */
  private offered = NOTHING;
  /** The start of a fragment, while it is too short to act on. */
  private carried = NOTHING;
  /** Where the rest of the current fragment goes, in order. The first is filled up to `filled`. */
  private targets: Buffer[] = [];
  private filled = 0;
  /** What is delivered when the targets are full, unless more fragments follow. */
  private record: Received | undefined = undefined;
  private fragments = NOTHING;
  private fragmentsLength = 0;
  private stopped = false;

  constructor(limit: number, deliver: (received: Received) => void) {
    this.limit = limit;
    this.deliver = deliver;
  }

  /** The sink is held until a reply with this xid has come. */
  expect(xid: number, sink: PayloadSink): void {
    this.sinks.add(xid, sink);
    if (sink.buffer.length >= SCRATCH_BYTES) this.largeSinks++;
  }

  /** Nothing is delivered or placed after this. */
  stop(): void {
    this.stopped = true;
    this.sinks.clear();
    this.targets = [];
    this.record = undefined;
  }

  /** Where the stream's next bytes should be put. Report them to `wrote`. */
  space(): Buffer {
    const target = this.targets[0];
    if (target && target.length - this.filled >= DIRECT_BYTES) return target.subarray(this.filled);
    if (this.scratch.length - this.kept < DIRECT_BYTES) {
      this.scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
      this.kept = 0;
    }
    // Whatever is read along with a header has to be copied, so read little when much data is due.
    const end = this.largeSinks > 0 ? this.kept + DIRECT_BYTES / 4 : SCRATCH_BYTES;
    this.offered = this.scratch.subarray(this.kept, end);
    return this.offered;
  }

  wrote(space: Buffer, count: number): void {
    if (space === this.offered) {
      const taken = this.deliverInPlace(space, count);
      if (taken < count) this.push(taken === 0 ? space : space.subarray(taken), count - taken);
    } else if (!this.stopped) this.advance(count);
  }

  /** Delivers the whole records at the start of `space` without a copy, and yields the bytes that they take. */
  private deliverInPlace(space: Buffer, count: number): number {
    if (this.sinks.size + this.targets.length + this.carried.length + this.fragmentsLength > 0) return 0;
    let at = 0;
    while (at + MARK_BYTES <= count && !this.stopped) {
      const length = getU32(space, at) - LAST_FRAGMENT;
      const end = at + MARK_BYTES + length;
      if (length < 0 || length > this.limit || end > count) break;
      this.kept += end - at;
      this.deliver({ bytes: space.subarray(at + MARK_BYTES, end), placed: undefined });
      at = end;
    }
    return at;
  }

  /** Takes the stream's next bytes from memory that it does not keep. Throws XdrError. */
  push(chunk: Buffer, count: number = chunk.length): void {
    let data = chunk;
    let end = count;
    if (this.carried.length > 0) {
      data = Buffer.concat([this.carried, chunk.subarray(0, count)]);
      end = data.length;
      this.carried = NOTHING;
    }
    for (let at = 0; at < end && !this.stopped; ) {
      const target = this.targets[0];
      if (target) {
        const copied = data.copy(target, this.filled, at, end);
        at += copied;
        this.advance(copied);
      } else if (this.begin(data, at, end)) {
        at += MARK_BYTES;
      } else {
        this.carried = Buffer.from(data.subarray(at, end));
        return;
      }
    }
  }

  /** Sets the targets for the fragment whose mark is at `at`. False if too little of it is here. */
  private begin(data: Buffer, at: number, end: number): boolean {
    const start = at + MARK_BYTES;
    if (start > end) return false;
    const mark = data.readInt32BE(at);
    const length = mark & ~LAST_FRAGMENT;
    const total = this.fragmentsLength + length;
    if (total > this.limit) {
      throw new XdrError(`the peer sent a record of ${total} bytes, over the limit of ${this.limit}`);
    }
    if (mark >= 0 || this.fragmentsLength > 0) {
      this.beginFragment(total, mark < 0);
    } else if (this.sinks.size > 0 && length > HEAD_BYTES) {
      if (end - start < HEAD_BYTES) return false;
      this.beginPlaced(data.subarray(start, Math.min(end, start + length)), length);
    } else {
      this.beginWhole(length);
    }
    if (length === 0) this.advance(0);
    return true;
  }

  private beginWhole(length: number): void {
    const bytes = Buffer.allocUnsafe(length);
    this.record = { bytes, placed: undefined };
    this.targets.push(bytes);
  }

  private beginPlaced(head: Buffer, length: number): void {
    const sink = head.readUInt32BE(4) === REPLY ? this.sinks.get(head.readUInt32BE(0)) : undefined;
    const position = sink?.locate(head);
    const size = position === undefined ? 0 : head.readUInt32BE(position - 4);
    const padded = size + padding(size);
    if (!sink || !position || size === 0 || size > sink.buffer.length || position + padded > length) {
      this.beginWhole(length);
      return;
    }
    const bytes = Buffer.allocUnsafe(length - padded);
    const placed = size === sink.buffer.length ? sink.buffer : sink.buffer.subarray(0, size);
    this.record = { bytes, placed };
    this.targets.push(position === bytes.length ? bytes : bytes.subarray(0, position), placed);
    if (padded > size) this.targets.push(Buffer.allocUnsafe(padded - size));
    if (position < bytes.length) this.targets.push(bytes.subarray(position));
  }

  private beginFragment(total: number, last: boolean): void {
    if (total > this.fragments.length) {
      // Doubling keeps a record of many small fragments linear in time.
      const larger = Buffer.allocUnsafe(last ? total : Math.min(total * 2, this.limit));
      this.fragments.copy(larger, 0, 0, this.fragmentsLength);
      this.fragments = larger;
    }
    this.targets.push(this.fragments.subarray(this.fragmentsLength, total));
    this.fragmentsLength = total;
    if (!last) return;
    this.record = { bytes: this.fragments.subarray(0, total), placed: undefined };
    this.fragments = NOTHING;
    this.fragmentsLength = 0;
  }

  private advance(count: number): void {
    this.filled += count;
    if (this.filled < (this.targets[0] as Buffer).length) return;
    this.filled = 0;
    this.targets.shift();
    const record = this.record;
    if (this.targets.length > 0 || !record) return;
    this.record = undefined;
    if (this.sinks.size > 0) this.releaseSink(record.bytes);
    this.deliver(record);
  }

  private releaseSink(message: Buffer): void {
    if (message.length < 8 || message.readUInt32BE(4) !== REPLY) return;
    const sink = this.sinks.take(message.readUInt32BE(0));
    if (sink && sink.buffer.length >= SCRATCH_BYTES) this.largeSinks--;
  }
}
