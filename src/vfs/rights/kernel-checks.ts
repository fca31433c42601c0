// `permissions=kernel`: what the file system adds so that the kernel's checks agree with the server's.

import { constants } from 'node:fs';
import type { AclKind } from '../acls/acl-mapping.ts';
import { decodePosixAcl } from '../acls/posix-acl.ts';
import { statOf } from '../attributes/stat.ts';
import { inodeToChange, type Mount } from '../calls/mount.ts';
import type { Caller, Entry, FileSystem } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { checkedMode } from './checked-mode.ts';
import { getPosixAcl, setPosixAcl } from './kernel-acl.ts';
import { getattrBeforeRefusal, mayBeRefused } from './refusals.ts';

const ACL_KINDS: ReadonlyMap<string, AclKind> = new Map([
  ['system.posix_acl_access', 'access'],
  ['system.posix_acl_default', 'default'],
]);

export function addKernelChecks(fileSystem: FileSystem, mount: Mount): FileSystem {
  const toChange = (node: number): Inode => inodeToChange(mount, node);
  let warned = false;
  const checkOwner = async <Made extends Entry>({ uid }: Caller, making: Promise<Made>): Promise<Made> => {
    const made = await making;
    if (warned || uid === 0 || made.stat.uid === uid) return made;
    warned = true;
    mount.log.warning(
      `what user ${uid} creates shows as owned by ${made.stat.uid}, so the kernel will refuse that user an owner's rights; mount with -o permissions=server`,
    );
    return made;
  };

  // The kernel checks a new file's mode before its open returns. Unlike a stat, that must not cost a call for the times.
  const creators = new WeakMap<Inode, number>();
  const isCheckOfNewFile = (inode: Inode, { pid }: Caller): boolean =>
    creators.get(inode) === pid && creators.delete(inode) && inode.state?.timesOwed !== undefined;

  const { getattr, getxattr, setxattr, removexattr, mkdir, create } = fileSystem;
  const additions: Partial<FileSystem> = {
    checkedMode: (node, uid) => checkedMode(mount.inodes.find(node), uid),
    getattr(caller, node, handle) {
      const inode = handle === undefined ? mount.inodes.find(node) : undefined;
      if (inode && isCheckOfNewFile(inode, caller)) return statOf(mount, inode);
      return inode && mayBeRefused(mount, caller, inode)
        ? getattrBeforeRefusal(mount, caller, inode, () => getattr(caller, node))
        : getattr(caller, node, handle);
    },
    getxattr(caller, node, name) {
      const kind = ACL_KINDS.get(name);
      return kind ? getPosixAcl(mount, caller, mount.inodes.get(node), kind) : getxattr(caller, node, name);
    },
    async setxattr(caller, node, name, value, flags) {
      const kind = ACL_KINDS.get(name);
      if (kind) await setPosixAcl(mount, caller.credential(), toChange(node), kind, decodePosixAcl(value));
      else await setxattr(caller, node, name, value, flags);
    },
    async removexattr(caller, node, name) {
      const kind = ACL_KINDS.get(name);
      if (kind) await setPosixAcl(mount, caller.credential(), toChange(node), kind, undefined);
      else await removexattr(caller, node, name);
    },
    mkdir: (caller, parent, name, mode, umask) =>
      checkOwner(caller, mkdir(caller, parent, name, mode, umask)),
    create(caller, parent, name, flags, mode, umask) {
      const making = create(caller, parent, name, flags, mode, umask);
      // Without O_EXCL, the file may be one that another user has just made.
      if (!(flags & constants.O_EXCL)) return making;
      return checkOwner(caller, making).then((made) => {
        const inode = mount.inodes.get(made.node);
        if (inode.state?.timesOwed) creators.set(inode, caller.pid);
        return made;
      });
    },
  };
  return Object.assign(fileSystem, additions);
}
