// Follows a referral at the first call that needs what lies behind it. A lookup of its name does not, and a stat
// waits only for a moment, so a dead target holds up nothing in the directory above.
import { ErrnoError } from '../../base/errors.ts';
import type { OtherServers } from '../../client/servers/other-servers.ts';
import type { Mount } from '../calls/mount.ts';
import { type Caller, type FileSystem, lasting, type Soon } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import type { ServerPlace } from '../server/locations.ts';
import { Entering } from './entering.ts';
import { junctionAttributes } from './junction-attributes.ts';
import { ReferredServers } from './referred-servers.ts';

type NodeCall = (caller: Caller, node: number, ...rest: never[]) => unknown;

/** Each has the directory that it needs as its second argument. */
const ENTERING = [
  'lookup',
  'opendir',
  'access',
  'statfs',
  'setattr',
  'setxattr',
  'removexattr',
  'mknod',
  'mkdir',
  'symlink',
  'create',
  'unlink',
  'rmdir',
] as const;

export function addReferrals(
  calls: FileSystem,
  mount: Mount,
  pool: OtherServers,
  first: ServerPlace,
): ReferredServers {
  const { inodes, files } = mount;
  const servers = new ReferredServers(mount, pool);
  const entering = new Entering(mount, pool, servers, first);
  const due = (node: number): Inode | undefined => {
    const junction = inodes.junctions.at(node);
    return junction && entering.isDue(junction) ? junction : undefined;
  };

  function inside<T>(caller: Caller, node: number, call: (caller: Caller) => Soon<T>): Soon<T> {
    const junction = due(node);
    if (!junction) return call(caller);
    const waiter = lasting(caller);
    return entering.enter(waiter.credential(), junction).then(() => call(waiter));
  }

  function requireOneServer(a: Inode | undefined, b: Inode | undefined, code: 'EXDEV' | 'ENOTSUP'): void {
    if (a && b && a.server !== b.server) throw new ErrnoError(code);
  }

  for (const name of ENTERING) {
    const call = calls[name] as NodeCall;
    const guarded: NodeCall = (caller, node, ...rest) =>
      due(node) ? inside(caller, node, (waiter) => call(waiter, node, ...rest)) : call(caller, node, ...rest);
    Object.assign(calls, { [name]: guarded });
  }

  const { link, rename, copyFileRange, shutDown } = calls;
  const additions: Partial<FileSystem> = {
    ...junctionAttributes(calls, mount, entering),
    link: async (asker, node, parent, name) =>
      inside(asker, parent, (caller) => {
        requireOneServer(inodes.get(node), inodes.get(parent), 'EXDEV');
        return link(caller, node, parent, name);
      }),
    rename: async (asker, parent, name, newParent, newName, flags) =>
      inside(asker, parent, (waiter) =>
        inside(waiter, newParent, (caller) => {
          requireOneServer(inodes.get(parent), inodes.get(newParent), 'EXDEV');
          return rename(caller, parent, name, newParent, newName, flags);
        }),
      ),
    async copyFileRange(source, sourceOffset, target, targetOffset, length) {
      // The kernel then copies by reading and writing.
      requireOneServer(files.get(source)?.inode, files.get(target)?.inode, 'ENOTSUP');
      return copyFileRange(source, sourceOffset, target, targetOffset, length);
    },
    shutDown: () => servers.shutDown(shutDown),
  };
  Object.assign(calls, additions);
  Object.defineProperty(calls, 'responding', {
    get: () => inodes.root.server.client.responding && servers.responding,
  });
  return servers;
}
