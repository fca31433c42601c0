// All that a seed decides comes from here.
import { createCipheriv, createHash } from 'node:crypto';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const PAGE = 4 * KiB;
/** No call moves more than this. */
export const LONGEST = 4 * MiB;

/** The choices that follow from `labels`. Each step has its own, so leaving one out changes no other's. */
export function choices(...labels) {
  let drawn = 0;
  const fraction = () => createHash('sha1').update(`${labels} ${drawn++}`).digest().readUInt32BE() / 2 ** 32;
  const below = (limit) => Math.floor(fraction() * limit);
  const pick = (list) => list[below(list.length)];
  return {
    below,
    pick,
    chance: (probability) => fraction() < probability,
    /** A key of `{ key: weight }`. */
    weighted: (weights) => pick(Object.keys(weights).flatMap((key) => Array(weights[key]).fill(key))),
  };
}

let pool;

/** The bytes to write. None is zero, so a hole never passes for data. */
export function bytesOf({ stamp, length }) {
  if (!pool) {
    const key = Buffer.alloc(16);
    pool = createCipheriv('aes-128-ctr', key, key).update(Buffer.alloc(LONGEST + MiB));
    for (let at = pool.indexOf(0); at >= 0; at = pool.indexOf(0, at)) pool[at] = 1;
  }
  return pool.subarray(stamp, stamp + length);
}

/** Most lengths are small. The others lie around a page, around the 1 MiB at which FUSE splits a call, or above. */
export function someLength(random) {
  return random.pick([
    1 + random.below(100),
    1 + random.below(100),
    1 + random.below(3 * PAGE),
    PAGE * (1 + random.below(4)),
    1 + random.below(300 * KiB),
    1 + random.below(300 * KiB),
    MiB - 1 + random.below(3),
    MiB + random.below(2 * MiB),
  ]);
}

/** Within a file of `size`, at its end or past it. */
export function someOffset(random, size) {
  const within = random.below(size);
  return random.pick([
    0,
    within,
    within,
    within - (within % PAGE),
    within - (within % MiB),
    Math.max(0, size - random.below(2 * PAGE)),
    size,
    size + random.below(3 * PAGE),
  ]);
}

export const someData = (random, length = someLength(random)) => ({ stamp: random.below(MiB), length });
