// READDIR cookies are hashes of the names, so they outlast restarts and changes to the directory.

import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import { namesIn } from './export.ts';
import type { ExportFile, FileKey } from './export-file.ts';

export interface CookieEntry {
  readonly cookie: number;
  readonly name: ByteString;
}

/** 0, 1 and 2 are reserved (RFC 8881 section 18.23.3). */
export const FIRST_COOKIE = 3;
const DIRECTORIES_KEPT = 16;

function cookieOf(name: ByteString): number {
  let [low, high] = [0x811c9dc5, 0x2545f491];
  for (let index = 0; index < name.length; index++) {
    low = Math.imul(low ^ name.charCodeAt(index), 0x01000193);
    high = Math.imul(high ^ (low >>> 7), 0x2c1b3c6d);
    high ^= high >>> 15;
  }
  return FIRST_COOKIE + (high >>> 12) * 2 ** 32 + (low >>> 0);
}

export class Listings {
  private readonly kept = new LRUCache<FileKey, { change: bigint; entries: CookieEntry[] }>({
    max: DIRECTORIES_KEPT,
  });

  /** The entries that follow `cookie`. A scan that starts afresh always reads the directory. */
  *after(directory: ExportFile, change: bigint, cookie: number): Generator<CookieEntry> {
    let listing = this.kept.get(directory.key);
    if (cookie === 0 || listing?.change !== change) {
      const entries = namesIn(directory).map((name) => ({ cookie: cookieOf(name), name }));
      entries.sort((a, b) => a.cookie - b.cookie || (a.name < b.name ? -1 : 1));
      let previous = 0;
      for (const entry of entries) previous = entry.cookie = Math.max(entry.cookie, previous + 1);
      listing = { change, entries };
      this.kept.set(directory.key, listing);
    }
    for (const entry of listing.entries) if (entry.cookie > cookie) yield entry;
  }
}
