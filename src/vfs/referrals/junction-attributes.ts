// The calls that `ls -l` makes on a referral. They must not wait for its server, or a dead one would stop every
// listing of the directory above.
import { LRUCache } from 'lru-cache';
import { ErrnoError } from '../../base/errors.ts';
import { cachedAcl } from '../attributes/acl-cache.ts';
import { statOf } from '../attributes/stat.ts';
import type { Mount } from '../calls/mount.ts';
import { type Caller, type FileSystem, lasting, type Soon } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { SHOWN_BEFORE_ENTRY } from '../names/junctions.ts';
import { type Entering, within } from './entering.ts';

const PATIENCE = 1000;
/** For this long after a thread opened a directory, its stat of a referral in there is part of a listing. */
const LISTING_LASTS = 5000;

interface Answers<T> {
  asked(caller: Caller): Soon<T>;
  unentered(junction: Inode): T;
  /** Without it, the call waits for a silent server as any other does. */
  readonly silent: ((junction: Inode) => T) | undefined;
}

function failing(code: 'ENODATA' | 'EBUSY'): () => never {
  return () => {
    throw new ErrnoError(code);
  };
}

export function junctionAttributes(calls: FileSystem, mount: Mount, entering: Entering): Partial<FileSystem> {
  const { inodes, clock } = mount;
  const { junctions } = inodes;
  const { opendir, getattr, getxattr, listxattr } = calls;
  const listedAt = new LRUCache<string, number>({ max: 256 });

  /** Linux's client follows a referral for `stat away/` and `cd`, and not for a listing. FUSE shows no such difference. */
  function isOnlyListed({ pid }: Caller, junction: Inode): boolean {
    const at = listedAt.get(`${pid} ${junction.parent?.node}`) ?? -Infinity;
    return !junctions.isEntered(junction) && clock.now() - at < LISTING_LASTS;
  }

  async function answer<T>(
    asker: Caller,
    given: Inode,
    { asked, unentered, silent }: Answers<T>,
  ): Promise<T> {
    const caller = lasting(asker);
    if (entering.isDue(given) && !isOnlyListed(caller, given)) {
      const entered = entering.enter(caller.credential(), given).catch(() => {});
      await within(clock, PATIENCE, entered, () => {});
    }
    const junction = inodes.get(given.node);
    if (entering.isDue(junction)) return unentered(junction);
    if (!silent) return asked(caller);
    let asking: Promise<[T]> | undefined;
    while (junction.server.client.responding) {
      asking ??= Promise.resolve(asked(caller)).then((result) => [result]);
      const answered = await within<[T] | undefined>(clock, PATIENCE, asking, () => undefined);
      if (answered) return answered[0];
    }
    return silent(junction);
  }

  return {
    opendir(caller, node) {
      listedAt.set(`${caller.pid} ${node}`, clock.now());
      return opendir(caller, node);
    },
    getattr(asker, node, handle) {
      const junction = junctions.at(node);
      if (!junction) return getattr(asker, node, handle);
      return answer(asker, junction, {
        asked: (caller) => getattr(caller, node, handle),
        unentered: (inode) => ({ ...statOf(mount, inode), ...SHOWN_BEFORE_ENTRY }),
        silent: (inode) => statOf(mount, inode),
      });
    },
    getxattr(asker, node, name) {
      const junction = junctions.at(node);
      if (!junction) return getxattr(asker, node, name);
      const asked = (caller: Caller): Soon<Buffer> => getxattr(caller, node, name);
      if (!name.startsWith('user.')) {
        // The kernel checks other users against the ACL, so they have to wait for the real one.
        const mayLack = (asker.uid === 0 || asker.uid === junction.uid) && !cachedAcl(mount, junction);
        const none = failing('ENODATA');
        return answer(asker, junction, { asked, unentered: none, silent: mayLack ? none : undefined });
      }
      const caller = lasting(asker);
      return entering.isDue(junction)
        ? entering.enter(caller.credential(), junction).then(() => asked(caller))
        : asked(caller);
    },
    listxattr(asker, node) {
      const junction = junctions.at(node);
      if (!junction) return listxattr(asker, node);
      // `ls` passes over EBUSY, and a program that copies attributes reports it.
      const asked = (caller: Caller): ReturnType<typeof listxattr> => listxattr(caller, node);
      return answer(asker, junction, { asked, unentered: () => [], silent: failing('EBUSY') });
    },
  };
}
