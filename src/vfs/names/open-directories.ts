import { constants } from 'node:fs';
import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError, hasErrno } from '../../base/errors.ts';
import { Access } from '../../protocol/operations/names.ts';
import { ZERO_VERIFIER } from '../../protocol/types.ts';
import { cachedRights, isGuessed, surelyMay } from '../attributes/access.ts';
import { requireAccess, revalidate } from '../attributes/revalidate.ts';
import { freshFor, lostItsName } from '../attributes/trust.ts';
import type { Entry, Listed } from '../file-system.ts';
import { type Stamp, stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';
import { DirectoryPositions, FIRST_NAME, PositionBudget } from './directory-positions.ts';
import { Listing, listingFailure } from './listing.ts';
import { entryOf, knownChild } from './lookup.ts';
import type { Namespace } from './silly-renames.ts';

/** The entries that all open directories keep together. */
const LISTING_BYTES = 12 * 1024 * 1024;
/** How long the check that opendir made also serves the first read. */
const CHECK_LASTS = 1000;
const DOTS = ['.', '..'] as ByteString[];

/** What opendir saw on the server. */
interface Check {
  readonly sent: Stamp;
  readonly change: bigint | undefined;
  readonly endedAt: number;
}

interface OpenDirectory {
  readonly handle: number;
  readonly directory: Inode;
  readonly credential: Credential;
  readonly positions: DirectoryPositions;
  check: Check | undefined;
  started: boolean;
  /** It is taken away when memory is short. The reader then goes on from its position's cookie. */
  listing: Listing | undefined;
  /** The slot in `positions` of the listing's first entry. */
  firstSlot: number;
  /** The index in the listing at which the last read stopped. */
  reached: number;
  /** That of the last listing, or `undefined` if the server has voided cookies that it gave out. */
  cookieVerifier: ByteString | undefined;
}

/** opendir, readdir and closedir. */
export class OpenDirectories {
  private readonly mount: Namespace;
  private readonly open = new Map<number, OpenDirectory>();
  private readonly budget = new PositionBudget();
  private readonly readers = new LRUCache<Listing, Set<OpenDirectory>>({
    maxSize: LISTING_BYTES,
    dispose: (readers: Set<OpenDirectory>, listing: Listing, reason: LRUCache.DisposeReason): void => {
      if (reason !== 'evict') return;
      for (const open of readers) open.listing = undefined;
      if (!listing.ended) listing.dropEntries();
    },
  });
  /** Directories last opened only to be synced, or to name files relative to them. Their check lists nothing. */
  private readonly unread = new WeakSet<Inode>();

  constructor(mount: Namespace) {
    this.mount = mount;
  }

  async opendir(credential: Credential, directory: Inode): Promise<number> {
    const { mount } = this;
    let listing: Listing | undefined;
    let check: Check | undefined;
    if (directory.removal !== 'gone') {
      // Only here does ESTALE make the kernel look the name up again. The same call brings the user's rights.
      if (mount.settings.closeToOpen || cachedRights(mount, directory, credential) === undefined) {
        await mount.sillyRenames.ending(directory);
        const sent = stamp(mount.clock);
        listing = await this.checkOnServer(credential, directory);
        check = { sent, change: directory.change, endedAt: mount.clock.now() };
      }
      await requireAccess(mount, directory, credential, Access.READ);
    }
    const open = this.add(mount.inodes.nextHandle(), directory, credential, check);
    if (listing) this.attach(open, listing);
    mount.inodes.journal?.directory(open);
    return open.handle;
  }

  /** For a directory that an earlier daemon opened. `cookies` are those of its numbered positions. */
  restore(
    handle: number,
    directory: Inode,
    credential: Credential,
    cookieVerifier: ByteString | undefined,
    cookies: BigUint64Array,
  ): void {
    const open = this.add(handle, directory, credential, undefined);
    open.cookieVerifier = cookieVerifier;
    for (const [slot, cookie] of cookies.entries()) open.positions.after(slot, cookie);
    this.mount.inodes.journal?.directory(open);
  }

  releasedir(handle: number): void {
    const open = this.open.get(handle);
    if (!open) return;
    this.open.delete(handle);
    this.mount.inodes.journal?.directoryClosed(handle);
    this.detach(open);
    open.positions.close();
    if (!open.started) this.unread.add(open.directory);
  }

  async readdir(handle: number, position: bigint, accept: (listed: Listed) => boolean): Promise<void> {
    const open = this.open.get(handle);
    if (!open) throw new ErrnoError('EBADF');
    const { directory, credential, positions } = open;
    const cookie = positions.cookieOf(position);
    if (directory.removal === 'gone' || cookie === undefined) return;
    if (cookie === 0n && (position === 0n || !open.started || !open.listing?.hasStart))
      await this.startPass(open);

    let [listing, index] = this.locate(open, position, cookie);
    while (!listing.at(index) && !listing.ended) {
      await listing.fetchMore(credential);
      this.attach(open, listing);
      if (index < listing.start) [listing, index] = this.locate(open, position, cookie);
    }

    for (let dot = Number(position); dot < FIRST_NAME; dot++) {
      const { ino } = dot === 0 ? directory : (directory.parent ?? directory);
      const name = DOTS[dot] as ByteString;
      if (!accept({ name, ino, type: constants.S_IFDIR, next: BigInt(dot + 1), entry: () => undefined }))
        return;
    }
    const maySearch = surelyMay(this.mount, directory, credential, Access.LOOKUP);
    for (let listed = listing.at(index); listed; listed = listing.at(++index)) {
      const { name, ino, type } = listed;
      const entry = (): Entry | undefined => {
        const inode = maySearch ? knownChild(this.mount, directory, name) : undefined;
        return inode?.ino === ino ? entryOf(this.mount, directory, name, inode) : undefined;
      };
      const next = positions.after(open.firstSlot + index, listed.cookie);
      if (!accept({ name, ino, type, next, entry })) break;
    }
    open.reached = index;
    if (this.open.has(handle)) this.mount.inodes.journal?.directory(open);
  }

  private add(
    handle: number,
    directory: Inode,
    credential: Credential,
    check: Check | undefined,
  ): OpenDirectory {
    const open: OpenDirectory = {
      handle,
      directory,
      credential,
      positions: new DirectoryPositions(this.budget),
      check,
      started: false,
      listing: undefined,
      firstSlot: 0,
      reached: 0,
      cookieVerifier: ZERO_VERIFIER,
    };
    this.open.set(handle, open);
    return open;
  }

  private async checkOnServer(credential: Credential, directory: Inode): Promise<Listing | undefined> {
    const { mount } = this;
    if (this.unread.has(directory)) {
      await revalidate(mount, directory, credential);
      if (directory.nlink > 0) return undefined;
    }
    return this.currentListing(credential, directory, false).catch((error: unknown) => {
      // knfsd honours the handle of a removed directory for as long as something there holds it.
      if (!hasErrno(error, 'ENOENT')) throw error;
      lostItsName(mount, directory);
      throw new ErrnoError('ESTALE');
    });
  }

  /** The first read, or one after rewinddir. */
  private async startPass(open: OpenDirectory): Promise<void> {
    const { mount } = this;
    const { directory, credential, check } = open;
    open.check = undefined;
    open.started = true;
    this.unread.delete(directory);
    await mount.sillyRenames.ending(directory);
    const checked =
      check !== undefined &&
      !directory.freshness.overtook(check.sent) &&
      directory.change === check.change &&
      mount.clock.now() - check.endedAt < CHECK_LASTS;
    if (!checked || !open.listing?.hasStart)
      this.attach(open, await this.currentListing(credential, directory, checked));
  }

  /** A listing that shows all that any client did before now, or under `nocto` a fresh one. */
  private async currentListing(credential: Credential, directory: Inode, checked: boolean): Promise<Listing> {
    const { mount } = this;
    const { closeToOpen, acregmin } = mount.settings;
    const cached = mount.names.peek(directory)?.listing;
    // An older one is fetched again, which renews the attributes of all its files for the price of a check.
    // One that is still growing is not shared, since it may forget what a slower reader has yet to see.
    if (
      cached instanceof Listing &&
      cached.ended &&
      (!closeToOpen || mount.clock.now() - cached.startedAt < acregmin)
    ) {
      if (!checked && (closeToOpen || freshFor(mount, directory) === 0))
        await revalidate(mount, directory, credential);
      const isAdmitted = !isGuessed(directory, credential, Access.READ);
      const names = mount.names.peek(directory);
      if (names?.listing === cached && isAdmitted) {
        // It may have been a guess until now.
        names.complete = true;
        return cached;
      }
    }
    const listing = new Listing(mount, directory);
    await listing.fetchMore(credential);
    return listing;
  }

  /** The listing, and the index in it, of the entry that follows a position. */
  private locate(open: OpenDirectory, position: bigint, cookie: bigint): [Listing, number] {
    const { listing, cookieVerifier } = open;
    if (listing) {
      // A slot is exact even where a new scan has given its cookie to another name.
      const slot = open.positions.slotOf(position) ?? -1;
      const index =
        slot >= open.firstSlot && listing.at(slot - open.firstSlot)
          ? slot - open.firstSlot + 1
          : listing.indexAfter(cookie, open.reached);
      if (index !== undefined) {
        this.readers.get(listing);
        return [listing, index];
      }
    }
    if (cookieVerifier === undefined && cookie !== 0n)
      throw listingFailure(this.mount, open.directory, 'the server has lost the place');
    const resumed = new Listing(this.mount, open.directory, {
      cookie,
      cookieVerifier: (cookie !== 0n && cookieVerifier) || ZERO_VERIFIER,
      // Small enough that readers who take turns do not push out each other's.
      replyBytes: Math.floor(LISTING_BYTES / 2 / this.open.size),
    });
    this.attach(open, resumed);
    return [resumed, 0];
  }

  /** Gives the reader this listing, and books its present size, which may push out others. */
  private attach(open: OpenDirectory, listing: Listing): void {
    if (!this.open.has(open.handle)) return;
    if (open.listing !== listing) {
      this.detach(open);
      open.listing = listing;
      open.firstSlot = open.positions.length - listing.start;
      open.reached = listing.start;
    }
    open.cookieVerifier = listing.rescanned ? undefined : listing.cookieVerifier;
    const readers = this.readers.peek(listing) ?? new Set<OpenDirectory>();
    this.readers.delete(listing);
    this.readers.set(listing, readers.add(open), { size: Math.min(listing.bytes, LISTING_BYTES) });
  }

  private detach(open: OpenDirectory): void {
    if (!open.listing) return;
    const readers = this.readers.peek(open.listing);
    if (readers?.delete(open) && readers.size === 0) this.readers.delete(open.listing);
    open.listing = undefined;
  }
}
