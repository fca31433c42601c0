import { constants } from 'node:fs';
import type { ByteString } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import { ErrnoError } from '../base/errors.ts';
import { Access } from '../protocol/operations/names.ts';
import { cachedRights, demand, surelyMay } from './access.ts';
import { freshFor, revalidate } from './attribute-cache.ts';
import type { Mount } from './context.ts';
import type { Entry, Listed } from './file-system.ts';
import type { Inode } from './inode.ts';
import { Listing } from './listing.ts';
import { entryOf, knownChild } from './lookup.ts';

interface OpenFolder {
  readonly folder: Inode;
  readonly credential: Credential;
  /** Chosen at the first read: many programs open a folder only to name files relative to it. */
  listing: Listing | undefined;
  started: boolean;
}

const DOTS = ['.', '..'] as ByteString[];

/** opendir, readdir and closedir. */
export class OpenFolders {
  private readonly mount: Mount;
  private readonly open = new Map<number, OpenFolder>();

  constructor(mount: Mount) {
    this.mount = mount;
  }

  async opendir(credential: Credential, folder: Inode): Promise<number> {
    const { mount } = this;
    // Without cached rights, a first READDIR brings them at no extra cost, and shows a stale folder in time for the kernel to retry.
    const known = cachedRights(mount, folder, credential) !== undefined;
    const listing = known ? undefined : await this.currentListing(credential, folder);
    await demand(mount, folder, credential, Access.READ);
    const handle = ++mount.serial;
    this.open.set(handle, { folder, credential, listing, started: false });
    return handle;
  }

  releasedir(handle: number): void {
    this.open.delete(handle);
  }

  async readdir(handle: number, position: number, accept: (listed: Listed) => boolean): Promise<void> {
    const open = this.open.get(handle);
    if (!open) throw new ErrnoError('EBADF');
    const { folder, credential } = open;
    let index = Math.max(0, position - DOTS.length);
    const rewound = position === 0 && open.started;
    if (!open.listing || rewound || index < open.listing.start)
      open.listing = await this.currentListing(credential, folder);
    open.started = true;
    const { listing } = open;
    while (!listing.at(index) && !listing.ended && index >= listing.start)
      await listing.fetchMore(credential);

    for (let dot = position; dot < DOTS.length; dot++) {
      const { ino } = dot === 0 ? folder : (folder.parent ?? folder);
      if (
        !accept({
          name: DOTS[dot] as ByteString,
          ino,
          type: constants.S_IFDIR,
          next: dot + 1,
          entry: () => undefined,
        })
      )
        return;
    }
    const maySearch = surelyMay(this.mount, folder, credential, Access.LOOKUP);
    for (let listed = listing.at(index); listed; listed = listing.at(++index)) {
      const { name, ino, type } = listed;
      const entry = (): Entry | undefined => {
        const inode = maySearch ? knownChild(this.mount, folder, name) : undefined;
        return inode?.ino === ino ? entryOf(this.mount, folder, name, inode) : undefined;
      };
      if (!accept({ name, ino, type, next: index + 1 + DOTS.length, entry })) return;
    }
  }

  /** A listing that shows all that any client did before now, or under `nocto` a fresh one. */
  private async currentListing(credential: Credential, folder: Inode): Promise<Listing> {
    const { mount } = this;
    const { closeToOpen, acregmin } = mount.settings;
    const cached = mount.names.peek(folder)?.listing;
    // An older one is fetched again, which renews the attributes of all its files for the price of a check.
    // One that is still growing is not shared, since it may forget what a slower reader has yet to see.
    if (cached?.ended && (!closeToOpen || mount.clock.now() - cached.startedAt < acregmin)) {
      if (closeToOpen || freshFor(mount, folder) === 0) await revalidate(mount, folder, credential);
      if (mount.names.peek(folder)?.listing === cached) return cached;
    }
    const listing = new Listing(mount, folder);
    await listing.fetchMore(credential);
    return listing;
  }
}
