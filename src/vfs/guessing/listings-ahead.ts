// Lists directories that no program has asked to list: one in which names are looked up one by one, and those
// that a walk is about to reach. Such a listing fills the same caches as any other, under the same rules.
import { constants } from 'node:fs';
import { LRUCache } from 'lru-cache';
import type { Credential } from '../../base/credential.ts';
import { withResolvers } from '../../base/with-resolvers.ts';
import { Access } from '../../protocol/operations/names.ts';
import { ZERO_VERIFIER } from '../../protocol/types.ts';
import { cachedRights } from '../attributes/access.ts';
import type { Caches } from '../attributes/caches.ts';
import { freshFor } from '../attributes/trust.ts';
import type { Inode } from '../inodes/inode.ts';
import { finishedListing, Listing } from '../names/listing.ts';
import { knownChild } from '../names/lookup.ts';
import { Budget, type Pending } from './budget.ts';

const FEWEST_MISSES = 3;
/** Misses or directories further apart than this, beside the wait for the server, are not one program's run. */
const PAUSE = 500;
/** What one entry of a listing costs both ends, in milliseconds. A miss pays for as many as its round trip lasts. */
const ENTRY_COST = 0.03;
const ENTRIES_PER_MISS = { least: 8, most: 128 };
/** Of a directory's size on most file systems, and of a READDIR reply. */
const DISK_BYTES_PER_ENTRY = 32;
/** A directory of one block says nothing of its entries, and most such have few. */
const ONE_BLOCK = { bytes: 4096, entries: 32 };
/** A program that looks into a directory with no more subdirectories than this will likely go on to them. */
const FEW_SUBDIRECTORIES = 4;
const REPLY_BYTES_PER_ENTRY = 320;
/** What a directory that was chosen without any miss may hold. */
const SMALL_DIRECTORY = 512;
/** A walk is this many directories in a row, each next to one that it has been in. */
const WALK = 3;
const MOST_QUEUED = 1024;
const LIST_AND_SEARCH = Access.READ | Access.LOOKUP;
/**
 * A server may call back the holder of each file's delegation in turn. So lookups wait for a listing only this
 * long, beside a few round trips, and a directory that was slower is left alone for a while.
 */
const PATIENCE = 500;
const REST_AFTER_SLOW = 60_000;
const AS_A_GUESS = { impatient: true, hasFallback: true } as const;

interface History {
  misses: number;
  missedAt: number;
  listedAt: number;
  /** How many entries it is thought to have, after a listing that was broken off. */
  entries: number;
  enteredBy: Walk | undefined;
}

interface Walk {
  readonly credential: Credential;
  directories: number;
  movedAt: number;
  /** Below where it is, the nearest last. */
  readonly near: Inode[];
  /** Below those, the nearest first. */
  readonly far: Inode[];
}

export class ListingsAhead {
  readonly budget: Budget;
  private readonly caches: Caches;
  private readonly histories = new LRUCache<Inode, History>({ max: 4096 });
  private readonly walks = new LRUCache<string, Walk>({ max: 16 });
  /** `undefined` for one that is too slow to wait for. */
  private readonly underWay = new Map<Inode, Pending | undefined>();
  private roundTrip = Infinity;
  private stopped = false;

  constructor(caches: Caches) {
    this.caches = caches;
    this.budget = new Budget(caches.clock, 32, 256);
  }

  pending(directory: Inode): Pending | undefined {
    return this.underWay.get(directory);
  }

  /** The user has waited since `since` for what a listing of `directory` would have brought. */
  missed(credential: Credential, directory: Inode, since: number): void {
    const now = this.caches.clock.now();
    this.roundTrip = Math.min(this.roundTrip, now - since);
    const history = this.historyOf(directory);
    history.misses = since - history.missedAt > PAUSE ? 1 : history.misses + 1;
    history.missedAt = now;
    const paidFor = history.misses * this.entriesPerMiss;
    if (history.misses < FEWEST_MISSES || paidFor < this.entriesOf(directory)) return;
    if (this.budget.room(2) <= 0 || !this.mayList(credential, directory)) return;
    history.misses = 0;
    this.list(credential, directory, Math.max(2 * paidFor, SMALL_DIRECTORY));
  }

  /**
   * The user has begun to wait for a name in `directory`. Where listings have been paying, a small one is fetched
   * in that same wait, and then those below it.
   */
  missing(credential: Credential, directory: Inode): void {
    const pays = (each: Inode): boolean =>
      this.budget.hasCredit &&
      this.entriesOf(each) <= this.entriesPerMiss &&
      !this.isListed(each) &&
      this.mayList(credential, each);
    if (!pays(directory)) return;
    void this.list(credential, directory, SMALL_DIRECTORY).then(() => {
      const below = this.subdirectoriesOf(directory);
      if (below.length > FEW_SUBDIRECTORIES) return;
      for (const each of below) if (pays(each)) void this.list(credential, each, SMALL_DIRECTORY);
    });
  }

  /** The cache has answered for a name in `directory`. */
  hit(credential: () => Credential, directory: Inode): void {
    if (this.budget.used(directory)) this.entered(credential(), directory);
  }

  /** The user works through `directory`, whose listing is cached. */
  entered(credential: Credential, directory: Inode): void {
    const now = this.caches.clock.now();
    let walk = this.walks.get(credential.key);
    if (!walk || now - walk.movedAt > this.caches.settings.acregmin) {
      walk = { credential, directories: 0, movedAt: now, near: [], far: [] };
      this.walks.set(credential.key, walk);
    }
    const history = this.historyOf(directory);
    if (history.enteredBy === walk) return;
    history.enteredBy = walk;
    walk.movedAt = now;
    const above = directory.lineage().slice(1, 3);
    const visited = above.filter((each) => this.histories.get(each)?.enteredBy === walk);
    if (walk.directories > 0 && visited.length === 0) return;
    if (++walk.directories < WALK) return;
    // Those beside it were passed over while this was not yet known for a walk.
    const from = walk.directories === WALK ? [...visited.reverse(), directory] : [directory];
    for (const each of from) walk.near.push(...this.subdirectoriesOf(each).reverse());
    walk.near.splice(0, walk.near.length - MOST_QUEUED);
    this.advance(walk);
  }

  stop(): void {
    this.stopped = true;
  }

  private get entriesPerMiss(): number {
    const { least, most } = ENTRIES_PER_MISS;
    return Math.min(Math.max(this.roundTrip / ENTRY_COST, least), most);
  }

  private advance(walk: Walk): void {
    const { credential, near, far } = walk;
    while (this.budget.room(near.length > 0 ? 2 : 1) > 0) {
      const line = near.length > 0 ? near : far;
      const at = line === near ? -1 : 0;
      const next = line.at(at);
      if (!next || next.server.client.spareSlots <= 0) return;
      line.splice(at, 1);
      if (this.histories.peek(next)?.enteredBy === walk || this.isListed(next)) continue;
      if (this.entriesOf(next) > SMALL_DIRECTORY || !this.mayList(credential, next)) continue;
      void this.list(credential, next, SMALL_DIRECTORY).then(() => {
        far.push(...this.subdirectoriesOf(next).slice(0, MOST_QUEUED - far.length));
        this.advance(walk);
      });
    }
  }

  private isListed(directory: Inode): boolean {
    const { caches } = this;
    const listing = finishedListing(caches, directory);
    if (!listing || freshFor(caches, directory) === 0) return false;
    return !caches.settings.closeToOpen || caches.clock.now() - listing.startedAt < caches.settings.acregmin;
  }

  private mayList(credential: Credential, directory: Inode): boolean {
    const { caches } = this;
    if (this.stopped || this.underWay.has(directory) || directory.server.client.spareSlots <= 0) return false;
    if (directory.removal || caches.inodes.find(directory.node) !== directory) return false;
    if (caches.clock.now() - this.historyOf(directory).listedAt < caches.settings.acregmin) return false;
    const rights = cachedRights(caches, directory, credential) ?? LIST_AND_SEARCH;
    return (rights & LIST_AND_SEARCH) === LIST_AND_SEARCH;
  }

  private list(credential: Credential, directory: Inode, mostEntries: number): Promise<void> {
    const history = this.historyOf(directory);
    const { clock } = this.caches;
    history.listedAt = clock.now();
    const replyBytes = Math.ceil(mostEntries) * REPLY_BYTES_PER_ENTRY;
    const listing = new Listing(this.caches, directory, {
      cookie: 0n,
      cookieVerifier: ZERO_VERIFIER,
      replyBytes,
    });
    listing.guessed = true;
    const fetch = async (): Promise<void> => {
      while (!listing.ended && listing.start + listing.length < mostEntries && !this.stopped)
        await listing.fetchMore(credential, AS_A_GUESS);
      history.entries = listing.ended ? 0 : 4 * mostEntries;
    };
    this.budget.made(directory);
    // The call that wants the names will meet the same failure, and report it.
    const done = fetch()
      .catch(() => this.budget.wasted(directory))
      .then(() => {
        timer.cancel();
        if (!this.underWay.get(directory)) history.listedAt = clock.now() + REST_AFTER_SLOW;
        this.underWay.delete(directory);
        waited.resolve(undefined);
      });
    const waited = withResolvers<undefined>();
    const timer = clock.after(PATIENCE + 4 * Math.min(this.roundTrip, PATIENCE), () => {
      this.underWay.set(directory, undefined);
      waited.resolve(undefined);
    });
    this.underWay.set(directory, { user: credential.key, done: waited.promise });
    return done;
  }

  /** Not those on another file system, which the server may have to mount first. */
  private subdirectoriesOf(directory: Inode): Inode[] {
    const found: Inode[] = [];
    for (const name of finishedListing(this.caches, directory)?.namesOf(constants.S_IFDIR) ?? []) {
      const child = knownChild(this.caches, directory, name);
      if (
        child?.isDirectory &&
        child.volume === directory.volume &&
        !this.caches.inodes.junctions.at(child.node)
      )
        found.push(child);
      if (found.length === MOST_QUEUED) break;
    }
    return found;
  }

  private entriesOf(directory: Inode): number {
    const known = this.histories.peek(directory)?.entries ?? 0;
    const bytes = Number(directory.size);
    return Math.max(bytes === ONE_BLOCK.bytes ? ONE_BLOCK.entries : bytes / DISK_BYTES_PER_ENTRY, known);
  }

  private historyOf(directory: Inode): History {
    let history = this.histories.get(directory);
    if (!history) {
      history = { misses: 0, missedAt: -Infinity, listedAt: -Infinity, entries: 0, enteredBy: undefined };
      this.histories.set(directory, history);
    }
    return history;
  }
}
