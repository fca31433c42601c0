// Steps in which the server refuses data. The local disk cannot say what must happen then, so the calls go to
// the mount alone, and the server's disk is judged by these rules:
//
// - What a call wrote is on that disk, unless the next fsync or close of its descriptor failed.
// - Each byte is an old one, or one that a call tried to put there.
// - Refused data leaves the size too.
//
// Then the local disk takes over the server's bytes, and every call must agree with it again.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { forgetting, REFUSALS, refusing } from '../interference.js';
import { bytesOf, MiB, someData, someLength, someOffset } from '../random.js';
import { suits } from '../shared-file.js';
import { someOverwrite, someRanges } from './data.js';

/** The daemon, the kernel's file and the kernel's inode may each hold the error. */
const MOST_REPORTS = 3;

class Episode {
  /** Each has `descriptor`, `offset`, `bytes`, the `count` that was acknowledged, and later `reported`. */
  attempts = [];

  constructor({ file, files, actor, random, compare }) {
    Object.assign(this, { file, files, random, compare, side: actor.side, errno: random.pick(REFUSALS) });
  }

  async begin(what, ...rules) {
    await this.file.publish(this.side, this.random);
    // No earlier data may meet the refusal, in any file.
    for (const file of this.files)
      for (const descriptor of file.on(this.side)) await file.both(descriptor, 'fsync');
    this.before = this.file.onTwin();
    this.compare.note(`the server gives ${this.side.name} ${this.errno} for ${what}`);
    this.side.interference.rules = rules;
  }

  /** Waits until the client has heard of each refusal. Till then it cannot help sending data that lies beyond. */
  async endRefusals() {
    const { interference, root, path } = this.side;
    for (let seen; seen !== interference.changes || interference.owesAnswer; ) {
      seen = interference.changes;
      await root.call('statfs', path('.').mount);
    }
    interference.rules = [];
    this.compare.note('the server takes data again');
  }

  async call(descriptor, name, ...values) {
    const pair = name === 'store' || name === 'msync' ? descriptor.mapping : descriptor.pair;
    const outcome = await this.compare.onMount(descriptor.actor, name, pair, ...values);
    return this.#allowed(outcome);
  }

  async write(descriptor, offset, data, call) {
    const { value = 0 } = await this.call(descriptor, ...call);
    this.record(descriptor, offset, data, value);
  }

  record(descriptor, offset, data, count) {
    this.attempts.push({
      descriptor,
      offset,
      bytes: bytesOf(data),
      count,
      line: this.compare.lines.at(-1).text.trim(),
    });
  }

  async sync(descriptor) {
    const mapped = descriptor.mapping && suits(descriptor, 'store');
    const { error } = await this.call(
      descriptor,
      this.random.pick(['fsync', mapped ? 'msync' : 'fdatasync']),
    );
    this.#heard(descriptor, error);
    return error;
  }

  async close(descriptor) {
    this.#heard(descriptor, this.#allowed(await this.file.close(descriptor, true)).error);
  }

  /** Calls that flush or refresh, and so could use up the error or bring back a size. */
  async distract(descriptor) {
    const calls = [['fstat'], ['lseek', 0, 'END'], ...(suits(descriptor, 'read') ? [['pread', 0, MiB]] : [])];
    if (this.random.chance(0.3)) await this.call(descriptor, ...this.random.pick(calls));
  }

  /** Lets each descriptor hear its error, and gives the server's bytes. */
  async end() {
    const { file, side, random } = this;
    const endsFirst = random.chance(0.3);
    if (endsFirst) await this.endRefusals();
    for (const descriptor of file.on(side))
      await (random.chance(0.3) ? this.close(descriptor) : this.sync(descriptor));
    if (!endsFirst) await this.endRefusals();
    // The kernel keeps the failure of a mapped page for the next fsync, even if that comes after another open.
    if (file.on(side).length === 0) await file.open(side.root, 'O_RDWR');
    for (const descriptor of file.on(side)) {
      for (let reports = 1; await this.sync(descriptor); reports++) {
        if (reports > MOST_REPORTS) throw new Error('fsync goes on failing');
      }
    }
    const after = file.onServer();
    this.compare.note(`the server had ${this.before.length} bytes, and has ${after.length}`);
    writeFileSync(join(file.rig.twin, file.name), after);
    file.outdate(side.other);
    file.shrunkBehind.add(side);
    return after;
  }

  /** The attempts that the program has every reason to believe stored. */
  get vouchedFor() {
    return this.attempts.filter(({ count, reported }) => count > 0 && !reported);
  }

  #heard(descriptor, error) {
    for (const attempt of this.attempts)
      if (attempt.descriptor === descriptor) attempt.reported ??= Boolean(error);
  }

  #allowed(outcome) {
    // The kernel has only EIO and ENOSPC for a mapped page.
    if (outcome.error && ![this.errno, 'EIO'].includes(outcome.error))
      throw new Error(`the mount gave ${outcome.error}`);
    return outcome;
  }
}

const silentLoss = ({ line }) => new Error(`data was lost, and neither fsync nor close said so: ${line}`);

function judgeOverwrites({ before, attempts, vouchedFor }, after) {
  for (const attempt of vouchedFor) {
    const later = attempts.slice(attempts.indexOf(attempt) + 1);
    for (let index = 0; index < attempt.count; index++) {
      const at = attempt.offset + index;
      if (
        after[at] !== attempt.bytes[index] &&
        !later.some(
          ({ offset, bytes }) => at >= offset && bytes[at - offset] === after[at] && at < after.length,
        )
      )
        throw silentLoss(attempt);
    }
  }
  const wasTried = (at) =>
    attempts.some(({ offset, bytes }) => at >= offset && bytes[at - offset] === after[at]);
  const stray = after.findIndex((byte, at) => byte !== (before[at] ?? 0) && !wasTried(at));
  if (stray >= 0) throw new Error(`nobody wrote the server's byte ${stray}`);
  if (after.length < before.length) throw new Error('the file has shrunk');
  // The kernel writes a mapped page whole while the size reaches past it, as it does for its own NFS client.
  const stored = attempts.some(({ line }) => line.includes(' store('));
  const lastPageEnd = stored ? Math.ceil(before.length / 4096) * 4096 : before.length;
  if (after.length > lastPageEnd && after.at(-1) === 0)
    throw new Error('refused data has left zeros at the end');
}

function judgeAppends({ before, vouchedFor }, after) {
  if (!after.subarray(0, before.length).equals(before))
    throw new Error('an append has changed the old bytes');
  const zero = after.indexOf(0, before.length);
  if (zero >= 0) throw new Error(`refused data has left zeros, from ${zero} to ${after.lastIndexOf(0)}`);
  let from = before.length;
  for (const attempt of vouchedFor) {
    const at = after.indexOf(attempt.bytes.subarray(0, attempt.count), from);
    if (at < 0) throw silentLoss(attempt);
    from = at + attempt.count;
  }
}

function someRefusal(random, errno, size) {
  const start = random.pick([0, random.below(size + MiB)]);
  const end = start + random.pick([1, MiB, Infinity]);
  let left = random.pick([1, Infinity]);
  const range = `${left === 1 ? 'the first' : 'each'} WRITE within ${start} to ${end}`;
  if (random.chance(0.25))
    return ['COMMIT', forgetting(() => true), refusing(errno, ({ name }) => name === 'COMMIT')];
  return [
    range,
    refusing(errno, (write) => write.length > 0 && write.start < end && write.end > start && left-- > 0),
  ];
}

/** Often long enough for the kernel to split it, and for the error to arrive before the last part. */
const muchData = (random) =>
  someData(random, random.chance(0.5) ? 2 * MiB + random.below(2 * MiB) : someLength(random));

async function overwrite(episode, descriptor) {
  const { file, random, before } = episode;
  const offset = random.chance(0.3) ? 0 : someOffset(random, before.length);
  const data = muchData(random);
  const way = random.weighted({ plain: 5, aio: 1, mapped: 2 });
  if (way === 'aio') {
    const ranges = someRanges(random, before.length).map((range) => ({
      ...range,
      ...someData(random, range.length),
    }));
    const { value: counts } = await episode.call(descriptor, 'aioWrite', ranges);
    for (const [index, range] of ranges.entries())
      episode.record(descriptor, range.offset, range, Number(counts[index]) || 0);
  } else if (way === 'mapped' && suits(descriptor, 'store') && offset < before.length) {
    const within = { ...data, length: Math.min(data.length, before.length - offset) };
    await file.mapping(descriptor);
    await episode.write(descriptor, offset, within, ['store', offset, within]);
  } else await episode.write(descriptor, offset, data, someOverwrite(random, offset, data));
}

export const refusalSteps = {
  async refusedOverwrites(step) {
    const { file, actor, random } = step;
    const episode = new Episode(step);
    await file.currentDescriptor(actor, 'overwrite', random);
    await episode.begin(...someRefusal(random, episode.errno, file.size));
    const writers = file.on(actor.side).filter((each) => each.current && suits(each, 'overwrite'));
    if (writers.length === 0) writers.push(await file.open(actor, 'O_RDWR'));
    for (let left = 1 + random.below(4); left > 0; left--) {
      const descriptor = random.pick(writers);
      await overwrite(episode, descriptor);
      await episode.distract(descriptor);
      if (random.chance(0.15)) await episode.sync(random.pick(writers));
    }
    judgeOverwrites(episode, await episode.end());
  },

  /** A log on a disk that fills up, and then has room again. */
  async refusedAppends(step) {
    const { file, actor, random } = step;
    const episode = new Episode(step);
    const { flags } = await file.currentDescriptor(actor, 'append', random);
    const limit = file.size + random.pick([0, someLength(random)]);
    await episode.begin(
      `each WRITE past ${limit}`,
      refusing(episode.errno, ({ length, end }) => length > 0 && end > limit),
    );
    let descriptor =
      file.on(actor.side).find((each) => each.current && suits(each, 'append')) ??
      (await file.open(actor, flags));
    const append = async (data) => {
      await episode.write(descriptor, undefined, data, ['write', data]);
      await episode.distract(descriptor);
      const next = random.weighted({ write: 4, sync: 1, reopen: 1 });
      if (next === 'sync') await episode.sync(descriptor);
      if (next !== 'reopen') return;
      await episode.close(descriptor);
      descriptor = await file.open(actor, flags);
    };
    for (let left = 1 + random.below(3); left > 0; left--) await append(muchData(random));
    await episode.endRefusals();
    for (let left = 1 + random.below(3); left > 0; left--)
      await append(someData(random, 8 + random.below(9000)));
    judgeAppends(episode, await episode.end());
  },
};
