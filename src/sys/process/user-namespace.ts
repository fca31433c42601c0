// The IDs of this process's user namespace. It loads no native code.
import { readFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import type { IdRange, IdRanges } from '../../base/id-map.ts';

const EVERY_ID = 2 ** 32 - 1;

function rangesIn(file: string): IdRange[] {
  // A kernel without user namespaces has no such file.
  const text = attempt(() => readFileSync(file, 'utf8')) ?? `0 0 ${EVERY_ID}`;
  return [...text.matchAll(/(\d+) +(\d+) +(\d+)/g)].map(([, inside, outside, count]) => ({
    inside: Number(inside),
    outside: Number(outside),
    count: Number(count),
  }));
}

/** `undefined` where every ID is the same outside, as in the first namespace. */
export function userNamespace(): IdRanges | undefined {
  const ranges = { user: rangesIn('/proc/self/uid_map'), group: rangesIn('/proc/self/gid_map') };
  return Object.values(ranges).every(([first]) => first?.count === EVERY_ID) ? undefined : ranges;
}
