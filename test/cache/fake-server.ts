// A server for the cache alone. A test decides when each call runs, when it is answered, and how.
import type { Clock } from '../../src/base/clock.ts';
import type { FileIo } from '../../src/cache/cached-file.ts';
import { PageCache } from '../../src/cache/page-cache.ts';

export const KIB = 1024;
export const MIB = 1024 * KIB;

const PATTERN = Buffer.from(Array.from({ length: 251 }, (_, index) => index + 1));

/** Lets every promise that can settle do so. */
export const settle = () => new Promise((resolve) => setImmediate(resolve));

export function seeded(seed: number) {
  let state = Math.imul(seed + 1, 0x9e3779b9) | 1;
  return (below: number) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * below);
  };
}

export class SteppedClock implements Clock {
  time = 0;
  readonly timers = new Set<{ due: number; action: () => void }>();
  now = () => this.time;

  after(milliseconds: number, action: () => void) {
    const timer = { due: this.time + milliseconds, action };
    this.timers.add(timer);
    return { cancel: () => void this.timers.delete(timer) };
  }

  pass(milliseconds: number) {
    this.time += milliseconds;
    for (const timer of [...this.timers]) {
      if (timer.due <= this.time && this.timers.delete(timer)) timer.action();
    }
  }
}

export interface Call {
  kind: 'read' | 'write' | 'commit';
  file: FakeFile;
  who: string;
  offset: number;
  length: number;
  stable?: boolean;
  advice?: number;
  urgency?: string;
  parts: readonly Buffer[];
  ran: boolean;
  /** Runs it on at most `count` bytes, unless it has run. */
  run(count?: number): void;
  answer(): void;
  fail(error: Error): void;
}

export class FakeServer {
  readonly clock = new SteppedClock();
  readonly cache: PageCache;
  readonly calls: Call[] = [];
  readonly shared: { ranges: number; commit: boolean }[] = [];
  readonly pending = new Set<Call>();
  readonly files: FakeFile[] = [];
  /** Whether calls wait for the test. */
  held = false;
  boots = 0;
  watch?: (call: Call) => void;

  constructor(bytes = 64 * MIB) {
    this.cache = new PageCache({ bytes, clock: this.clock });
  }

  /** Without `stored` bytes, a file reads as whatever the cache's memory held, which is quick. */
  file(size = 0, { stored = 0, transfer = MIB, base = 0n } = {}) {
    const file = new FakeFile(this, size, stored, transfer, base);
    this.files.push(file);
    return file;
  }

  of(kind: Call['kind']) {
    return this.calls.filter((call) => call.kind === kind);
  }

  bytesOf(kind: Call['kind']) {
    return this.of(kind).reduce((sum, call) => sum + call.length, 0);
  }

  restart() {
    this.boots++;
    for (const file of this.files) {
      file.durable.copy(file.content);
      file.length = file.durableLength;
    }
  }

  /** Answers the calls that wait now, and not those that follow from them. */
  async roundTrip() {
    for (const call of [...this.pending]) call.answer();
    await settle();
  }

  async drain() {
    do await this.roundTrip();
    while (this.pending.size > 0);
  }
}

export class FakeFile implements FileIo<string> {
  readonly readSize: number;
  readonly writeSize: number;
  readonly mostRanges = 8;
  readonly content: Buffer;
  readonly durable: Buffer;
  readonly cached;
  readonly told: { offset: bigint; length: bigint; advice: number }[] = [];
  readonly failures: unknown[] = [];
  /** On the server, on its disk, and as programs see it. All count from `base`. */
  length: number;
  durableLength: number;
  visibleLength: number;

  constructor(
    readonly server: FakeServer,
    size: number,
    stored: number,
    transfer: number,
    readonly base: bigint,
  ) {
    this.readSize = this.writeSize = transfer;
    this.length = this.durableLength = this.visibleLength = size;
    this.content = Buffer.alloc(stored);
    this.content.fill(PATTERN, 0, Math.min(size, stored));
    this.durable = Buffer.from(this.content);
    this.cached = server.cache.file(this);
  }

  /** A program's write. */
  put(offset: number, data: Buffer | string, who = 'ann') {
    this.visibleLength = Math.max(this.visibleLength, offset + data.length);
    return this.cached.write(
      who,
      this.base + BigInt(offset),
      Buffer.isBuffer(data) ? data : Buffer.from(data),
    );
  }

  async get(offset: number, length: number, reader = this.cached.reader('ann')) {
    let data = Buffer.alloc(0);
    await reader.read(this.base + BigInt(offset), length, (parts) => {
      data = Buffer.concat(parts);
    });
    return data;
  }

  /** Reads from front to back, as the kernel would. */
  async scan(start = 0, end = this.visibleLength, step = 128 * KIB) {
    const reader = this.cached.reader('ann');
    for (let at = start; at < end; at += step) await reader.read(this.base + BigInt(at), step, () => {});
    await reader.close();
  }

  size() {
    return this.base + BigInt(this.visibleLength);
  }

  read(who, position, into, advice, urgency) {
    const offset = Number(position - this.base);
    return this.call(
      { kind: 'read', who, offset, length: into.length, parts: [into], advice, urgency },
      (most) => {
        const count = Math.max(0, Math.min(most, this.length - offset));
        if (this.content.length > 0) this.content.copy(into.fill(0xee), 0, offset, offset + count);
        return { count, eof: offset + count >= this.length };
      },
    );
  }

  write(who, position, parts, stable, advice, urgency) {
    const offset = Number(position - this.base);
    const length = parts.reduce((sum, part) => sum + part.length, 0);
    return this.call({ kind: 'write', who, offset, length, parts, stable, advice, urgency }, (count) => {
      if (this.content.length > 0) {
        for (const to of stable ? [this.content, this.durable] : [this.content]) {
          Buffer.concat(parts).copy(to, offset, 0, count);
        }
      }
      this.length = Math.max(this.length, offset + count);
      if (stable) this.durableLength = Math.max(this.durableLength, offset + count);
      return { count, stable, verifier: `${this.server.boots}` };
    });
  }

  /** As single calls, so that a test can break each. */
  async writeRanges(who, ranges, commit, urgency) {
    this.server.shared.push({ ranges: ranges.length, commit });
    const writes = ranges.map(({ offset, data, advice }) =>
      this.write(who, offset, data, false, advice, urgency).then(
        ({ count, verifier }) => (count === Buffer.concat(data).length ? verifier : undefined),
        () => undefined,
      ),
    );
    const verifiers = [...new Set(await Promise.all(writes))];
    if (verifiers.includes(undefined)) return undefined;
    return commit && (await this.commit(who)) === verifiers.join() ? [] : verifiers;
  }

  commit(who) {
    return this.call({ kind: 'commit', who, offset: 0, length: 0, parts: [] }, () => {
      this.content.copy(this.durable);
      this.durableLength = this.length;
      return `${this.server.boots}`;
    });
  }

  advise(_who, offset, length, advice) {
    this.told.push({ offset, length, advice });
  }

  writeFailed(error) {
    this.failures.push(error);
  }

  private call<T>(fields, work: (count: number) => T) {
    const { server } = this;
    return new Promise<T>((resolve, reject) => {
      let result: T;
      const call: Call = {
        ...fields,
        file: this,
        ran: false,
        run(count = call.length) {
          if (!call.ran) result = work(count);
          call.ran = true;
        },
        answer() {
          call.run();
          server.pending.delete(call);
          resolve(result);
        },
        fail(error) {
          server.pending.delete(call);
          reject(error);
        },
      };
      server.watch?.(call);
      server.calls.push(call);
      server.pending.add(call);
      if (!server.held) queueMicrotask(call.answer);
    });
  }
}
