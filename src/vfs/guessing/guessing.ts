// Watches the calls of a file system for patterns, and fetches what they will ask for next. A guess only fills
// the caches. Whether those may answer a call is decided where it always is.
import { constants } from 'node:fs';
import type { Caches } from '../attributes/caches.ts';
import { freshFor } from '../attributes/trust.ts';
import { type Caller, type FileSystem, lasting, type Opened, type Soon, type Stat } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import type { GuessCounts, Pending } from './budget.ts';
import { FilesAhead } from './files-ahead.ts';
import { ListingsAhead } from './listings-ahead.ts';

export interface GuessStats {
  readonly listings: GuessCounts;
  readonly files: GuessCounts;
}

const { O_WRONLY, O_RDWR, O_TRUNC, O_DIRECT } = constants;

/** Runs `call` once the guess that may answer it has ended. Another user's may be waiting for a ticket. */
function after<T>(guess: Pending | undefined, caller: Caller, call: (caller: Caller) => Soon<T>): Soon<T> {
  if (!guess || guess.user !== caller.credential().key) return call(caller);
  const waiter = lasting(caller);
  return guess.done.then(() => call(waiter));
}

function watchNames(calls: FileSystem, caches: Caches, listings: ListingsAhead): void {
  const { inodes, clock } = caches;
  const { lookup, getattr, opendir } = calls;

  calls.lookup = (asker, parent, name) => {
    const directory = inodes.get(parent);
    return after(listings.pending(directory), asker, (caller) => {
      const answer = lookup(caller, parent, name);
      if (!(answer instanceof Promise)) {
        if (typeof answer !== 'number') listings.hit(() => caller.credential(), directory);
        return answer;
      }
      const [credential, since] = [caller.credential(), clock.now()];
      listings.missing(credential, directory);
      return answer.then((entry) => {
        // A guessed listing does not answer for missing names.
        if (typeof entry !== 'number') listings.missed(credential, directory, since);
        return entry;
      });
    });
  };

  const renew = (caller: Caller, inode: Inode, directory: Inode): Soon<Stat> => {
    if (freshFor(caches, inode) > 0) {
      listings.hit(() => caller.credential(), directory);
      return getattr(caller, inode.node);
    }
    const [credential, since] = [caller.credential(), clock.now()];
    return Promise.resolve(getattr(caller, inode.node)).then((stat) => {
      listings.missed(credential, directory, since);
      return stat;
    });
  };
  calls.getattr = (asker, node, handle) => {
    const inode = handle === undefined ? inodes.find(node) : undefined;
    const directory = inode?.parent;
    if (!directory || inode.freshness.inDoubt || inode.state?.opens.size) return getattr(asker, node, handle);
    const guess = freshFor(caches, inode) > 0 ? undefined : listings.pending(directory);
    return after(guess, asker, (caller) => renew(caller, inode, directory));
  };

  // Under close-to-open each opendir asks the server, so a listing from before it would save no wait.
  if (caches.settings.closeToOpen) return;
  calls.opendir = async (asker, node) => {
    const directory = inodes.get(node);
    const caller = lasting(asker);
    const handle = await after(listings.pending(directory), caller, () => opendir(caller, node));
    listings.budget.used(directory);
    listings.entered(caller.credential(), directory);
    return handle;
  };
}

function watchOpens(calls: FileSystem, { inodes }: Caches, files: FilesAhead): void {
  const { open } = calls;
  calls.open = async (caller, node, flags): Promise<Opened> => {
    const inode = inodes.get(node);
    const credential = caller.credential();
    const reads = !(flags & (O_WRONLY | O_RDWR | O_TRUNC | O_DIRECT));
    if (reads) files.opening(credential, inode);
    const opened = await after(files.pending(inode), caller, (waiter) => open(waiter, node, flags));
    if (reads) files.opened(credential, inode);
    return opened;
  };
}

/** Adds guessing to `calls`, as far as the mount's options let a guess be kept. Yields the way to its figures. */
export function addGuessing(calls: FileSystem, caches: Caches): () => GuessStats {
  const { guessing, acregmin, acdirmin, lookupCache } = caches.settings;
  const listings = new ListingsAhead(caches);
  const files = new FilesAhead(caches);
  if (guessing && acregmin > 0) {
    if (acdirmin > 0 && lookupCache !== 'none') watchNames(calls, caches, listings);
    watchOpens(calls, caches, files);
  }
  const { shutDown } = calls;
  calls.shutDown = () => {
    listings.stop();
    files.stop();
    return shutDown();
  };
  return () => ({ listings: listings.budget.report(), files: files.budget.report() });
}
