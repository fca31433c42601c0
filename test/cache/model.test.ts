// Random programs against a plain array of bytes, while the server reorders, shortens and fails calls
// and restarts. CACHE_MODEL_SEEDS=N runs more of them.
import { expect, test } from 'vitest';
import { adviceOf, HINTS } from '../../src/base/advice.ts';
import { type Call, type FakeFile, FakeServer, KIB, seeded, settle } from './fake-server.ts';

const SEEDS = Number(process.env.CACHE_MODEL_SEEDS ?? 24);
const DEADLINE = SEEDS * 5000;
const STEPS = 600;
const SPAN = 192 * KIB;
const USERS = ['ann', 'bob'];
const UNKNOWN = 0xff;
const INJECTED = new Error('injected');

interface Change {
  offset: number;
  length: number;
  /** `undefined` where a failure left the bytes open. */
  data?: Buffer;
}

/** What a file may hold. A read or a flush may see any write that overlaps it in time. */
class Model {
  readonly bytes: Buffer;
  /** By byte: 0 if nobody wrote it, a bit for each user who did. */
  readonly writers = Buffer.alloc(SPAN);
  readonly underWay = new Set<Change>();
  readonly watchers = new Set<Change[]>();
  readonly readers;

  constructor(readonly file: FakeFile) {
    this.bytes = Buffer.from(file.content);
    this.readers = USERS.map((who) => ({ reader: file.cached.reader(who), next: 0 }));
  }

  begin(change: Change) {
    this.underWay.add(change);
    for (const changes of this.watchers) changes.push(change);
  }

  end(change: Change) {
    this.underWay.delete(change);
    if (change.data) change.data.copy(this.bytes, change.offset);
    else this.bytes.fill(UNKNOWN, change.offset, change.offset + change.length);
  }

  spoil(offset: number, length: number) {
    for (const change of this.underWay) if (overlap(change, { offset, length })) change.data = undefined;
    const change = { offset, length };
    this.begin(change);
    this.end(change);
  }

  /** Yields the check of bytes that are seen between now and the time of its call. */
  watch(offset: number, length: number) {
    const before = Buffer.from(this.bytes.subarray(offset, offset + length));
    const changes = [...this.underWay];
    this.watchers.add(changes);
    return (seen: Buffer, what: string) => {
      this.watchers.delete(changes);
      if (seen.equals(before.subarray(0, seen.length))) return;
      let likely: Change | undefined;
      for (let index = 0; index < seen.length; index++) {
        if (seen[index] === before[index] || before[index] === UNKNOWN) continue;
        const at = offset + index;
        if (!explains(likely, at, seen[index])) likely = findExplanation(changes, at, seen[index]);
        if (!likely) throw new Error(`${what}: byte ${at} is ${seen[index]}, not ${before[index]}`);
      }
    };
  }
}

function explains(change: Change | undefined, at: number, byte: number) {
  if (!change || at < change.offset || at >= change.offset + change.length) return false;
  return !change.data || change.data[at - change.offset] === byte;
}

function findExplanation(changes: Change[], at: number, byte: number) {
  return changes.find((change) => explains(change, at, byte));
}

function overlap(a: Change, b: Change) {
  return a.offset < b.offset + b.length && b.offset < a.offset + a.length;
}

function markWriter(writers: Buffer, bit: number) {
  for (let at = 0; at < writers.length; at++) writers[at] |= bit;
}

async function play(seed: number, withErrors: boolean) {
  const random = seeded(seed);
  const pick = <T>(list: readonly T[]) => list[random(list.length)];
  const server = new FakeServer(pick([70, 300, 2000]) * KIB);
  server.held = true;
  const transfer = pick([1000, 4 * KIB, 32 * KIB]);
  const base = pick([0n, 2n ** 63n - 1n - BigInt(SPAN)]);
  const models = [0, 1].map(() => new Model(server.file(random(SPAN), { stored: SPAN, transfer, base })));
  const modelOf = (call: Call) => models.find((model) => model.file === call.file);
  const faults: unknown[] = [];
  const sentBytes = new Map<Call, Buffer>();
  let unfinished = 0;
  const track = (work) => {
    unfinished++;
    Promise.resolve(work)
      .catch((error) => error === INJECTED || faults.push(error))
      .finally(() => unfinished--);
  };

  server.watch = (call) => {
    if (call.length > transfer) faults.push('a call is too large');
    if (call.kind !== 'write') return;
    sentBytes.set(call, Buffer.concat(call.parts));
    for (const other of server.pending) {
      if (other.kind === 'write' && other.file === call.file && overlap(call, other))
        faults.push('WRITEs race');
    }
    const writers = modelOf(call).writers.subarray(call.offset, call.offset + call.length);
    const bit = 1 << USERS.indexOf(call.who);
    if (writers.includes(0) || writers.includes(3 ^ bit))
      faults.push('a WRITE has bytes that its user never wrote');
  };

  const serve = (call: Call) => {
    if (call.kind === 'write' && !sentBytes.get(call).equals(Buffer.concat(call.parts))) {
      faults.push('a buffer changed in flight');
    }
    if (withErrors && random(25) === 0) {
      if (random(2)) call.run();
      // A short WRITE's failed rest takes the whole of it along.
      const start = Math.max(0, call.offset - transfer);
      if (call.kind === 'write') modelOf(call).spoil(start, call.offset + call.length - start);
      if (call.kind === 'commit') modelOf(call).spoil(0, SPAN);
      call.fail(INJECTED);
    } else if (call.ran || random(2)) call.answer();
    else call.run(random(3) ? call.length : 1 + random(call.length));
  };

  const someRange = () => {
    const offset = random(3) ? random(SPAN) : random(8 * KIB);
    return { offset, length: Math.min(SPAN - offset, 1 + random(pick([16, 5 * KIB, 48 * KIB]))) };
  };

  let appendAt = 0;
  const write = (model: Model, direct: boolean) => {
    const { file } = model;
    const range = someRange();
    if (random(2) && appendAt + range.length <= SPAN) range.offset = appendAt;
    if ([...model.underWay].some((other) => overlap(other, range))) return;
    appendAt = range.offset + range.length;
    const user = random(5) === 0 ? 1 : 0;
    const data = Buffer.alloc(range.length, Buffer.from([random(UNKNOWN), random(UNKNOWN), random(UNKNOWN)]));
    const change: Change = { ...range, data: Buffer.from(data) };
    markWriter(model.writers.subarray(range.offset, appendAt), 1 << user);
    model.begin(change);
    file.visibleLength = Math.max(file.visibleLength, appendAt);

    const done = () => {
      model.end(change);
      if (
        change.data &&
        direct &&
        !file.durable.subarray(range.offset).subarray(0, data.length).equals(data)
      ) {
        faults.push('a direct write is not stable');
      }
      data.fill(0xdd);
    };
    const waiting = direct
      ? file.cached.writeDirect(USERS[user], base + BigInt(range.offset), data)
      : file.put(range.offset, data, USERS[user]);
    if (waiting === undefined) return done();
    track(
      waiting.then(done, (error) => {
        change.data = undefined;
        done();
        throw error;
      }),
    );
  };

  const read = (model: Model, direct: boolean) => {
    const { file } = model;
    const open = pick(model.readers);
    let { offset, length } = someRange();
    if (random(3) && open.next + length <= SPAN) offset = open.next;
    open.next = offset + length;
    const least = Math.min(length, (direct ? file.durableLength : file.visibleLength) - offset);
    const check = model.watch(offset, length);
    const deliver = (parts) => {
      const seen = Buffer.concat(parts);
      if (seen.length < least || seen.length > length)
        faults.push(`a read gave ${seen.length} of ${least} bytes`);
      check(seen, direct ? 'direct read' : 'read');
    };
    const position = base + BigInt(offset);
    track(
      direct
        ? file.cached.readDirect('ann', position, length, deliver)
        : open.reader.read(position, length, deliver),
    );
  };

  const flush = (model: Model) => {
    const check = model.watch(0, SPAN);
    track(model.file.cached.flush().then(() => check(model.file.durable, 'flush')));
  };

  const advise = ({ file }: Model) => {
    const { offset, length } = someRange();
    const advice = random(4) ? adviceOf(pick(HINTS)) : 0;
    track(file.cached.advise('ann', base + BigInt(offset), BigInt(random(2) * length), advice));
  };

  const reopen = (model: Model) => {
    const open = pick(model.readers);
    track(open.reader.close());
    open.reader = model.file.cached.reader(pick(USERS));
  };

  const serveSome = () => {
    for (let count = random(6); count >= 0 && server.pending.size > 0; count--)
      serve(pick([...server.pending]));
  };
  const actions: [number, (model: Model) => unknown][] = [
    [20, (model) => write(model, false)],
    [3, (model) => write(model, true)],
    [14, (model) => read(model, false)],
    [2, (model) => read(model, true)],
    [pick([1, 5]), flush],
    [pick([0, 3]), advise],
    [1, reopen],
    [2, ({ file }) => file.cached.invalidate(base + BigInt(random(SPAN)), BigInt(random(2) * random(SPAN)))],
    [pick([0, 2]), ({ file }) => file.cached.invalidate() ?? file.cached.refetch(() => 'ann')],
    [1, () => server.restart()],
    [2, () => server.clock.pass(random(3000))],
    [pick([40, 120]), serveSome],
  ];
  const deck = actions.flatMap(([weight, action]) => Array(weight).fill(action));
  for (let step = 0; step < STEPS && faults.length === 0; step++) {
    pick(deck)(pick(models));
    for (let turns = random(12); turns > 0; turns--) await undefined;
    const { cachedBytes, capacityBytes } = server.cache.stats();
    if (cachedBytes > capacityBytes) faults.push('the cache holds more than it may');
  }

  // With no flush asked for, the age limit alone has to get everything to the disk.
  await server.drain();
  server.clock.pass(60_000);
  await server.drain();
  for (let round = 0; round < 3 && server.clock.timers.size > 0; round++) {
    server.clock.pass(600_000);
    await server.drain();
  }
  expect(faults, `seed ${seed}`).toEqual([]);
  expect(unfinished, `seed ${seed}: calls that never ended`).toBe(0);
  server.held = false;
  for (const model of models) {
    const { file } = model;
    expect(file.cached.unflushed, `seed ${seed}`).toBe(false);
    model.watch(0, SPAN)(file.durable, `seed ${seed}: disk`);
    model.watch(0, SPAN)(await file.get(0, SPAN), `seed ${seed}: last read`);
    if (!withErrors) expect(file.failures).toEqual([]);
    await settle();
    file.cached.discard();
  }
  const stats = server.cache.stats();
  expect(stats, `seed ${seed}`).toMatchObject({ cachedBytes: 0, dirtyBytes: 0 });
  expect(stats.readAheadUsedBytes + stats.readAheadWastedBytes).toBe(stats.readAheadBytes);
  const { pool } = (server.cache as unknown as { resources }).resources;
  expect(pool.free.length, `seed ${seed}: segments that leaked`).toBe(pool.segments.length);
  expect(pool.obtainable).toBe(pool.capacity);
  expect(server.clock.timers.size).toBe(0);
  return stats;
}

test(
  'no byte is lost or stale while calls are reordered and short and the server restarts',
  async () => {
    const runs = [];
    for (let seed = 0; seed < SEEDS; seed++) runs.push(await play(seed, false));
    for (const counter of ['rewrittenBytes', 'writerWaits', 'evictions', 'readAheadUsedBytes']) {
      expect(runs.filter((stats) => stats[counter] > 0).length, counter).toBeGreaterThan(SEEDS / 10);
    }
  },
  DEADLINE,
);

test(
  'a failed call harms only its own bytes, and leaks no memory',
  async () => {
    for (let seed = 0; seed < SEEDS; seed++) await play(1_000_000 + seed, true);
  },
  DEADLINE,
);
