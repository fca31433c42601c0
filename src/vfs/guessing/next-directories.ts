// The directories that a walk will read next, as far as cached listings tell.
import { constants } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import type { Caches } from '../attributes/caches.ts';
import type { Inode } from '../inodes/inode.ts';
import { finishedListing } from '../names/listing.ts';
import { knownChild } from '../names/lookup.ts';
import type { OpenOrder } from './open-order.ts';

/** The search runs each time a program changes directory, so it must stay short. */
const MOST_ENTRIES = 2048;
const MOST_DEPTH = 8;

/** Depth first from `start`, and in `order` among each directory's entries. `passed` ones are left out with all below. */
export function* directoriesAfter(
  caches: Caches,
  start: Inode,
  order: OpenOrder,
  passed: (directory: Inode) => boolean,
): Generator<Inode> {
  function* below(directory: Inode, depth: number, after?: ByteString): Generator<Inode> {
    const listing = finishedListing(caches, directory);
    if (!listing || listing.length > MOST_ENTRIES || depth > MOST_DEPTH) return;
    const names = order.arrange(listing.namesOf(constants.S_IFDIR));
    for (const name of after === undefined ? names : names.slice(names.indexOf(after) + 1)) {
      const child = knownChild(caches, directory, name);
      if (child?.volume !== directory.volume || passed(child)) continue;
      yield child;
      yield* below(child, depth + 1);
    }
  }
  yield* below(start, 0);
  for (const { parent, name } of start.lineage().slice(0, MOST_DEPTH))
    if (parent && name !== undefined) yield* below(parent, 0, name);
}
