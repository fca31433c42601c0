// One pass through a directory with READDIR (RFC 8881 section 18.23).
import { type ByteString, printable } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { SendOptions } from '../../client/compound-sender.ts';
import { type Attributes, attributeMask, attributeNames } from '../../protocol/attributes.ts';
import { type DirectoryEntry, READDIR } from '../../protocol/operations/names.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { FileType, ZERO_VERIFIER } from '../../protocol/types.ts';
import { rememberAccess } from '../attributes/access.ts';
import { rememberAcl, wantsAcls } from '../attributes/acl-cache.ts';
import { applyAttributes } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { sendAbout } from '../attributes/trust.ts';
import { type Stamp, stamp } from '../inodes/freshness.ts';
import { formatOf, type Inode } from '../inodes/inode.ts';
import { junctionNumber } from '../inodes/inode-numbers.ts';
import { ABSENT, UNRESOLVED } from '../inodes/name-cache.ts';
import { ASK_ACCESS, ASK_ATTRIBUTES, INODE_ATTRIBUTE_NAMES } from '../server/common-requests.ts';
import { crosses } from './crossing.ts';
import { admit, inodeWithOlderHandle } from './lookup.ts';
import { possibleTwin } from './twins.ts';

export interface ListedName {
  readonly name: ByteString;
  readonly ino: bigint;
  readonly type: number;
  readonly cookie: bigint;
}

/** Where a pass goes on whose entries were dropped. */
export interface Resumption {
  readonly cookie: bigint;
  readonly cookieVerifier: ByteString;
  readonly replyBytes: number;
}

const ENTRY_ATTRIBUTES = attributeMask(
  ...INODE_ATTRIBUTE_NAMES,
  'rdattrError',
  'filehandle',
  'mountedOnFileid',
);
const WITH_ACL = attributeMask(...attributeNames(ENTRY_ATTRIBUTES), 'acl');
/** For a user who may read a directory but not search it. */
const NAMES_ONLY = attributeMask('rdattrError');
const REPLY_BYTES = 256 * 1024;
const SMALLEST_REPLY = 8192;
/** The memory that a listing takes, and each of its entries beside the name. */
const LISTING_OVERHEAD = 512;
const ENTRY_OVERHEAD = 136;
/** A longer listing forgets its start. */
const WINDOW = 32768;
/** New scans in a row that may find no new name. */
const MAX_RESCANS = 8;
/** The most names that a pass remembers for the sake of a new scan. */
const MOST_SEEN = 4 * WINDOW;
/** The attributes of one entry can fail a whole READDIR, whatever rdattr_error promises. */
const NAMES_MAY_DO = [
  Status.ACCESS,
  Status.INVAL,
  Status.ATTRNOTSUPP,
  Status.MOVED,
  Status.TOOSMALL,
  Status.REP_TOO_BIG,
  Status.RESOURCE,
];

export function listingFailure(caches: Caches, directory: Inode, cause: string): ErrnoError {
  const error = new ErrnoError('EIO', `EIO for ${directory.path}: READDIR: ${cause}`);
  caches.log.error(error.message);
  return error;
}

function isValidName(name: ByteString): boolean {
  return name !== '' && name !== '.' && name !== '..' && !name.includes('/') && !name.includes('\0');
}

/**
 * A reader keeps its pass when the directory changes, and goes on from the last cookie, so it sees each
 * name that stays exactly once. A pass that has all its entries can be cached, and survives a refused cookie.
 */
export class Listing {
  readonly startedAt: number;
  /** The index of the first entry that is still here. */
  start = 0;
  ended = false;
  /** No program asked for it. It then says of no name that it is missing, since another client may make that one. */
  guessed = false;
  /** Roughly the memory that it takes. */
  bytes = LISTING_OVERHEAD;
  cookieVerifier: ByteString;
  private entries: ListedName[] = [];
  private readonly caches: Caches;
  private readonly directory: Inode;
  private readonly replyBytes: number;
  /** The cookie that the first entry which is still here follows. */
  private startCookie: bigint;
  private cookie: bigint;
  private fetching: Promise<void> | undefined = undefined;
  /** After the server refused a cookie: the names to pass over in the new scan. */
  private seen: Set<ByteString> | undefined = undefined;
  /** For a pass too long to remember its names: the one that a new scan goes on from. */
  private skipThrough: ByteString | undefined = undefined;
  private lastName: ByteString | undefined = undefined;
  /** The index of the first entry that the last refusal had not seen yet. */
  private refusedAt = 0;
  private rescans = 0;

  constructor(caches: Caches, directory: Inode, from?: Resumption) {
    this.caches = caches;
    this.directory = directory;
    this.startedAt = caches.clock.now();
    this.cookie = this.startCookie = from?.cookie ?? 0n;
    this.cookieVerifier = from?.cookieVerifier ?? ZERO_VERIFIER;
    this.replyBytes = Math.max(SMALLEST_REPLY, Math.min(from?.replyBytes ?? Infinity, REPLY_BYTES));
  }

  get hasStart(): boolean {
    return this.startCookie === 0n;
  }

  /** Whether the server has refused a cookie, so that those of the earlier entries are void. */
  get rescanned(): boolean {
    return this.rescans > 0;
  }

  get length(): number {
    return this.entries.length;
  }

  at(index: number): ListedName | undefined {
    return this.entries[index - this.start];
  }

  /** Of the entries with these S_IFMT bits. */
  namesOf(type: number): ByteString[] {
    return this.entries.filter((entry) => entry.type === type).map(({ name }) => name);
  }

  /** The index that follows the entry with this cookie, if that is here. It is mostly just before `near`. */
  indexAfter(cookie: bigint, near: number): number | undefined {
    for (let index = near; index > this.start; index--)
      if (this.at(index - 1)?.cookie === cookie) return index;
    if (cookie === this.startCookie) return this.start;
    const found = this.entries.findIndex((entry) => entry.cookie === cookie);
    return found < 0 ? undefined : this.start + found + 1;
  }

  dropEntries(): void {
    this.start += this.entries.length;
    this.startCookie = this.entries.at(-1)?.cookie ?? this.startCookie;
    this.entries = [];
    this.bytes = LISTING_OVERHEAD + ENTRY_OVERHEAD * (this.seen?.size ?? 0);
  }

  fetchMore(credential: Credential, options?: SendOptions): Promise<void> {
    if (this.fetching) return this.fetching.catch(() => {});
    this.fetching = this.fetch(credential, true, options).finally(() => {
      this.fetching = undefined;
    });
    return this.fetching;
  }

  private async fetch(credential: Credential, withAttributes: boolean, options?: SendOptions): Promise<void> {
    const { caches, directory, cookie, cookieVerifier } = this;
    const maxcount = Math.min(this.replyBytes, directory.server.client.limits.readBytes);
    const entryAttributes = wantsAcls(caches, directory) ? WITH_ACL : ENTRY_ATTRIBUTES;
    const request = READDIR({
      cookie,
      cookieVerifier,
      dircount: maxcount,
      maxcount,
      attributes: withAttributes ? entryAttributes : NAMES_ONLY,
    });
    const sent = stamp(caches.clock);
    const unedited = caches.names.watch(directory);
    try {
      const [, attributes, access, page] = await sendAbout(
        caches,
        directory,
        credential,
        [ASK_ATTRIBUTES, ASK_ACCESS, request],
        options,
      );
      applyAttributes(caches, directory, attributes, sent);
      rememberAccess(directory, credential, access, sent);
      const current = unedited() && attributes.change === directory.change;
      if (current && cookie === 0n && this.hasStart && !this.rescanned && this.entries.length === 0)
        caches.names.of(directory).listing = this;
      const last = page.entries.at(-1)?.cookie ?? cookie;
      if (!page.eof && last === cookie)
        throw listingFailure(caches, directory, 'the listing does not advance');
      if (!this.hasStart || this.entries.length > WINDOW) this.dropEntries();
      for (const entry of page.entries) this.add(entry, attributes, sent, current);
      if (page.eof && this.skipThrough !== undefined)
        throw listingFailure(caches, directory, 'the server has lost the place');
      this.cookie = last;
      this.cookieVerifier = page.cookieVerifier;
      this.ended = page.eof;
      const names = caches.names.peek(directory);
      if (names?.listing === this && (!current || !this.hasStart)) names.listing = undefined;
      if (names?.listing === this && page.eof && !this.guessed) names.complete = true;
      caches.names.weigh(directory);
    } catch (error) {
      if (withAttributes && hasStatus(error, ...NAMES_MAY_DO)) return this.fetch(credential, false, options);
      if (!hasStatus(error, Status.BAD_COOKIE, Status.NOT_SAME)) throw error;
      if (!this.rescan()) throw listingFailure(caches, directory, error.message.replace('READDIR: ', ''));
    }
  }

  /** Starts again after a refused cookie, for as long as that finds new names. False if it cannot. */
  private rescan(): boolean {
    const end = this.start + this.entries.length;
    const fresh = this.entries.slice(Math.max(this.refusedAt - this.start, 0));
    this.rescans = end > this.refusedAt ? 1 : this.rescans + 1;
    this.refusedAt = end;
    if (this.hasStart) this.seen ??= new Set(this.entries.map(({ name }) => name));
    // So a program that removes what it lists can go on for ever.
    const names = this.caches.names.peek(this.directory);
    for (const { name } of names ? fresh : [])
      if ((names?.nodes.get(name) ?? (names?.complete ? ABSENT : UNRESOLVED)) === ABSENT)
        this.seen?.delete(name);
    if (this.rescans > MAX_RESCANS || (!this.seen && this.lastName === undefined)) return false;
    this.skipThrough = this.seen ? undefined : this.lastName;
    this.cookie = 0n;
    this.cookieVerifier = ZERO_VERIFIER;
    return true;
  }

  private add(
    { name, cookie, attributes }: DirectoryEntry,
    ofDirectory: Attributes,
    sent: Stamp,
    current: boolean,
  ): void {
    const { caches, directory } = this;
    if (!isValidName(name)) {
      if (name !== '.' && name !== '..')
        caches.log.warning(
          `the server lists a name that cannot exist in ${directory.path}: "${printable(name)}"`,
        );
      return;
    }
    const { filehandle, type, change, rdattrError, fsid, fileid, mountedOnFileid } = attributes;
    const whole = filehandle !== undefined && type !== undefined && change !== undefined && !rdattrError;
    // A lookup has to learn about another file system, and to tell a new handle from a new file.
    const isPlain =
      whole &&
      !crosses(ofDirectory, attributes) &&
      !inodeWithOlderHandle(caches, directory, name, filehandle) &&
      !possibleTwin(caches, directory.volume, filehandle, attributes);
    const inode =
      isPlain && current ? admit(caches, directory, name, filehandle, attributes, sent, true) : undefined;
    if (inode && wantsAcls(caches, directory)) rememberAcl(caches, inode, attributes, sent);
    if (!inode && current) caches.names.set(directory, name, UNRESOLVED);
    const isBehind = this.skipThrough !== undefined;
    if (name === this.skipThrough) this.skipThrough = undefined;
    if (isBehind || this.seen?.has(name)) return;
    this.lastName = name;
    if (this.seen?.add(name).size === MOST_SEEN) this.seen = undefined;
    // Programs skip an entry whose inode number is 0.
    const id = fileid ?? mountedOnFileid ?? 0xffffffffn;
    if (rdattrError === Status.MOVED)
      this.entries.push({
        name,
        ino: junctionNumber(directory.ino, name),
        type: formatOf(FileType.DIR),
        cookie,
      });
    else {
      const ino = inode?.ino ?? caches.inodes.numbers.of(fsid, id, directory.server.key);
      this.entries.push({ name, ino, type: type === undefined ? 0 : formatOf(type), cookie });
    }
    this.bytes += ENTRY_OVERHEAD + name.length;
  }
}

/** The cached listing, if it has all its entries, however old it is. */
export function finishedListing(caches: Caches, directory: Inode): Listing | undefined {
  const listing = caches.names.peek(directory)?.listing;
  return listing instanceof Listing && listing.ended ? listing : undefined;
}
