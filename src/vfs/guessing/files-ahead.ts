// Fetches the files that a program will open next, when it goes through a directory in order.
import { constants } from 'node:fs';
import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { LARGEST_PART } from '../../client/calls/merging.ts';
import { suitsAlignedRead } from '../../client/data/aligned-reads.ts';
import { Access } from '../../protocol/operations/names.ts';
import { cachedRights, surelyMay } from '../attributes/access.ts';
import type { Caches } from '../attributes/caches.ts';
import { isDelegated } from '../attributes/trust.ts';
import { firstReadLimit, NOT_READ_AHEAD } from '../calls/opening.ts';
import { stateOf } from '../data/server-io.ts';
import type { Inode } from '../inodes/inode.ts';
import { finishedListing, type Listing } from '../names/listing.ts';
import { knownChild } from '../names/lookup.ts';
import { wantsDelegation } from '../state/delegations.ts';
import { Budget, type Pending } from './budget.ts';
import { OPERATIONS_PER_FILE, openAhead, readAfter, readAhead } from './fetch-file.ts';
import { directoriesAfter } from './next-directories.ts';
import { OpenOrder } from './open-order.ts';
import { ReadTogether } from './read-together.ts';

/** This many opens in order are a pattern. From then on, twice as many files as have followed it are fetched ahead. */
const SHORTEST_RUN = 4;
const MOST_AHEAD = 96;
/** A run this long that has come through this many directories will go on to others, of which so many are looked at. */
const WALK = { run: 16, directories: 3, ahead: 6 };
/** A program's own call may have to wait behind this much on the wire. */
const BYTES_IN_FLIGHT = 4 * 1024 * 1024;
const CACHE_SHARE = 1 / 8;
/** After a recall, no delegation is taken on a guess in that directory for this long. */
const CONTESTED_FOR = 60_000;
/** A guess may push out a delegation that has not been used for this long. */
const IDLE_AFTER = 60_000;
const NAMES_KEPT = 32768;

/** One user's way through one directory. */
interface Pass {
  readonly user: string;
  listing: WeakRef<Listing> | undefined;
  /** Sorting waits until there is more than one open to compare. */
  orders: OpenOrder[] | undefined;
  last: ByteString | undefined;
}

interface Reader {
  /** Those of the pass that was last moved. */
  runs: number[];
  /** Whether the last file was delegated. */
  delegated: boolean;
  /** The node of the last file's directory, and how often that has changed during the run. */
  directory: number;
  moves: number;
}

interface Guess {
  readonly inode: Inode;
  readonly count: number;
  /** Whether its data comes in a second call, with that of other files. */
  readonly aligned: boolean;
}

export class FilesAhead {
  readonly budget: Budget;
  private readonly caches: Caches;
  private readonly mostBytes: number;
  private readonly passes = new LRUCache<number, Pass>({ maxSize: NAMES_KEPT });
  private readonly readers = new LRUCache<string, Reader>({ max: 16 });
  private readonly recalledAt = new WeakMap<Inode, number>();
  private readonly underWay = new Map<Inode, Pending>();
  private bytesInFlight = 0;
  private stopped = false;

  constructor(caches: Caches) {
    this.caches = caches;
    this.budget = new Budget(caches.clock, MOST_AHEAD, 4 * MOST_AHEAD);
    this.mostBytes = caches.data.stats().capacityBytes * CACHE_SHARE;
  }

  pending(inode: Inode): Pending | undefined {
    return this.underWay.get(inode);
  }

  /** The user is about to open it for reading. It may become the first of the guesses. */
  opening(credential: Credential, inode: Inode): void {
    const { parent, name } = inode;
    if (!parent || name === undefined || this.stopped) return;
    // A referral may have led to another server.
    inode.server.delegations.onRecall ??= (state): void => this.recalled(state.inode);
    const reader = this.readers.get(credential.key) ?? { runs: [], delegated: false, directory: 0, moves: 0 };
    this.readers.set(credential.key, reader);
    const orders = this.ordersOf(credential, parent, name, reader.runs);
    for (const order of orders) order.opened(name);
    reader.runs = orders.map(({ run }) => run);
    const longest = Math.max(SHORTEST_RUN, ...reader.runs);
    const followed = orders.find(({ run }) => run === longest);
    const moved = reader.directory !== parent.node;
    reader.directory = parent.node;
    reader.moves = followed ? reader.moves + Number(moved) : 0;
    if (!followed) return;
    this.fetchAhead(credential, parent, followed, reader.delegated);
    if (moved && followed.run >= WALK.run && reader.moves >= WALK.directories - 1)
      this.fetchBeyond(credential, parent, followed, reader);
  }

  opened(credential: Credential, inode: Inode): void {
    this.budget.used(inode);
    const reader = this.readers.peek(credential.key);
    if (reader) reader.delegated = isDelegated(inode);
  }

  stop(): void {
    this.stopped = true;
  }

  private recalled(inode: Inode): void {
    this.budget.wasted(inode);
    if (inode.parent) this.recalledAt.set(inode.parent, this.caches.clock.now());
  }

  /** Otherwise the program would wait for the first file of each directory. */
  private fetchBeyond(credential: Credential, from: Inode, order: OpenOrder, reader: Reader): void {
    const { caches } = this;
    const passed = (directory: Inode): boolean =>
      this.passes.peek(directory.node)?.last !== undefined ||
      !surelyMay(caches, directory, credential, Access.LOOKUP);
    const index = reader.runs.indexOf(order.run);
    let [files, directories] = [0, 0];
    for (const directory of directoriesAfter(caches, from, order, passed)) {
      const listing = finishedListing(caches, directory);
      const next = listing && this.ordersOf(credential, directory, undefined, reader.runs)[index];
      if (next) this.fetchAhead(credential, directory, next, reader.delegated);
      files += next?.names.length ?? 0;
      if (++directories === WALK.ahead || files >= Math.min(order.run, MOST_AHEAD / 2)) return;
    }
  }

  /** `name` is that of the file which is being opened there, if one is. */
  private ordersOf(
    credential: Credential,
    directory: Inode,
    name: ByteString | undefined,
    runs: number[],
  ): OpenOrder[] {
    const known = this.passes.get(directory.node);
    const pass: Pass =
      known?.user === credential.key
        ? known
        : { user: credential.key, listing: undefined, orders: undefined, last: undefined };
    const { last } = pass;
    pass.last = name;
    // The old listing serves on when a change of ours has dropped it from the cache.
    const listing = finishedListing(this.caches, directory);
    const compares = last !== undefined || runs.some((run) => run > 0);
    if (listing && compares && pass.listing?.deref() !== listing) {
      const names = listing.namesOf(constants.S_IFREG);
      pass.orders = OpenOrder.all(names, pass.orders?.map(({ run }) => run) ?? runs);
      pass.listing = new WeakRef(listing);
      if (last !== undefined) for (const order of pass.orders) order.resumeAt(last);
      this.passes.delete(directory.node);
      this.passes.set(directory.node, pass, { size: Math.min(names.length + 64, NAMES_KEPT) });
    } else if (pass !== known) this.passes.set(directory.node, pass, { size: 64 });
    return pass.orders ?? [];
  }

  private fetchAhead(credential: Credential, directory: Inode, order: OpenOrder, delegated: boolean): void {
    const { caches } = this;
    const ahead = Math.min(2 * order.run, MOST_AHEAD);
    // Only when half is used up, so that the files share COMPOUNDs.
    if (order.considered - order.at > ahead / 2) return;
    const { server } = directory;
    const { client, delegations } = server;
    const contested = caches.clock.now() - (this.recalledAt.get(directory) ?? -Infinity) < CONTESTED_FOR;
    const free = caches.settings.maxDelegations - delegations.held.size - this.underWay.size;
    const delegationsLeft = free + delegations.countIdle(caches.clock.now() - IDLE_AFTER, ahead - free);
    const opens =
      caches.settings.closeToOpen &&
      delegated &&
      !contested &&
      delegationsLeft > 0 &&
      wantsDelegation(caches, server);
    const room = Math.min(this.budget.room(), opens ? delegationsLeft : Infinity);
    // RDMA places the data of one READ in a call.
    const merges = caches.settings.transport !== 'rdma';
    const perCall = Math.max(Math.floor(client.limits.operations / OPERATIONS_PER_FILE), 1);
    let slots = client.spareSlots;
    let bytes = Math.min(BYTES_IN_FLIGHT - this.bytesInFlight, this.mostBytes - this.budget.bytes);
    const guesses: Guess[] = [];
    const end = Math.min(order.at + ahead + 1, order.names.length);
    for (; order.considered < end && guesses.length < room; order.considered++) {
      const inode = knownChild(caches, directory, order.names[order.considered] as ByteString);
      const count = inode && this.bytesToFetch(credential, inode, opens);
      if (!inode || count === undefined) continue;
      const aligned = merges && !client.dataMayFollow && suitsAlignedRead(client, count);
      const shares = merges && (client.dataMayFollow || aligned || count === 0);
      slots -= shares ? Math.min(Math.max(1 / perCall, (2 * count) / LARGEST_PART), 1) : 1;
      bytes -= count;
      if (slots < 0 || bytes < 0) break;
      guesses.push({ inode, count, aligned });
    }
    // A second call is worth it only for several files.
    const several = guesses.filter(({ aligned }) => aligned).length > 2;
    const reads = several ? new ReadTogether(caches.clock, client, credential) : undefined;
    const send = (): void => {
      for (const guess of guesses) this.fetch(credential, guess, opens, guess.aligned ? reads : undefined);
    };
    if (merges && guesses.length > 1) client.together(send);
    else send();
  }

  /** `undefined` if a guess would save no wait, or the file is in use. */
  private bytesToFetch(credential: Credential, inode: Inode, opens: boolean): number | undefined {
    const { caches } = this;
    const { state, size, volume, server } = inode;
    if (!inode.isRegular || inode.removal || inode.freshness.unverified || this.budget.has(inode))
      return undefined;
    // It may be delegated under another handle.
    if (this.underWay.has(inode) || server.delegations.byFile.has(inode.ino)) return undefined;
    if (
      state &&
      (state.opens.size > 0 || state.opening.length > 0 || state.delegation || state.data.unflushed)
    )
      return undefined;
    if ((state?.data.adviceAt(0n) ?? caches.advice.originOf(inode).advice) & NOT_READ_AHEAD) return undefined;
    const rights = cachedRights(caches, inode, credential);
    if (rights !== undefined && !(rights & Access.READ)) return undefined;
    const most = Math.min(volume.readSize, server.client.limits.readBytes - 1024, this.mostBytes / 2);
    const count = state?.data.empty === false ? 0 : Math.max(Math.floor(Math.min(Number(size), most)), 0);
    if (opens) return count;
    if (!caches.settings.closeToOpen) return count > 0 || rights === undefined ? count : undefined;
    // The open must go to the server all the same, and brings a small file with it.
    return count > 0 && size > firstReadLimit(inode) ? count : undefined;
  }

  private fetch(credential: Credential, { inode, count }: Guess, opens: boolean, reads?: ReadTogether): void {
    const { caches } = this;
    const state = stateOf(caches, inode);
    this.budget.made(inode, count);
    this.bytesInFlight += count;
    const first = state.whileOpening(
      (opens ? openAhead : readAhead)(caches, credential, state, reads ? 0 : count),
    );
    const fetching = reads ? readAfter(caches, credential, state, first, reads, count) : first;
    const ended = (useful: boolean): void => {
      if (!useful) this.budget.wasted(inode);
      this.bytesInFlight -= count;
      this.underWay.delete(inode);
    };
    const done = fetching.then(ended, () => ended(false));
    // An unmount waits only for what leaves state on the server.
    if (opens) void inode.server.tasks.run('open a file ahead', done);
    this.underWay.set(inode, { user: credential.key, done });
  }
}
