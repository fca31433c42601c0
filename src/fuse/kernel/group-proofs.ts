// The supplementary groups of a caller that /proc does not show, as far as the kernel gives them away.
// The name service is not asked: it tells what a user may join, not what this process has.
import { constants } from 'node:fs';
import type { Caller, CheckedMode, FileSystem } from '../../vfs/file-system.ts';
import {
  FATTR,
  GETXATTR_IN,
  IN_HEADER,
  OPCODE,
  OPEN_IN,
  RENAME_IN,
  SETATTR_IN,
  SETXATTR_IN,
  SUPP_GROUP_EXTENSION,
} from './abi.ts';
import type { Incoming } from './message.ts';

const { R_OK, W_OK, X_OK } = constants;
/** Among the flags of the OPEN that execve makes. */
const FMODE_EXEC = 0x20;
/** By O_RDONLY, O_WRONLY, O_RDWR and 3. */
const OPEN_RIGHTS = [R_OK, W_OK, R_OK | W_OK, R_OK | W_OK] as const;
const EXTENSION_UNIT = 8;

export interface Evidence {
  /** What `default_permissions` requires on the request's node before the kernel sends it. */
  readonly rights: number;
  /** Another node on which it requires the same. */
  readonly secondNode?: number;
  /** A group that it requires of the caller. */
  readonly newGroup?: number;
  /** The group of the directory, which the kernel sends with a create if the caller is in it. */
  readonly statedGroup?: number;
}

const [READS, WRITES, SEARCHES] = [{ rights: R_OK }, { rights: W_OK }, { rights: X_OK }];
const CHANGES_DIRECTORY = { rights: W_OK | X_OK };

function ofCreate(message: Incoming): Evidence {
  const length = (message.header32(IN_HEADER.total_extlen) & 0xffff) * EXTENSION_UNIT;
  if (length !== SUPP_GROUP_EXTENSION.SIZE) return CHANGES_DIRECTORY;
  // No other extension is asked for.
  const at = message.header32(IN_HEADER.len) - length;
  return { ...CHANGES_DIRECTORY, statedGroup: message.header32(at + SUPP_GROUP_EXTENSION.group) };
}

function ofOpen(flags: number): Evidence {
  if (flags & FMODE_EXEC) return SEARCHES;
  return { rights: (OPEN_RIGHTS[flags & 3] as number) | (flags & constants.O_TRUNC ? W_OK : 0) };
}

function ofSetattr(message: Incoming): Evidence | undefined {
  const valid = message.u32(SETATTR_IN.valid);
  if (valid & FATTR.GID) return { rights: 0, newGroup: message.u32(SETATTR_IN.gid) };
  // Through a descriptor, nothing is checked again.
  return valid & (FATTR.SIZE | FATTR.MTIME_NOW) && !(valid & FATTR.FH) ? WRITES : undefined;
}

export function evidenceIn(message: Incoming): Evidence | undefined {
  switch (message.header32(IN_HEADER.opcode)) {
    case OPCODE.LOOKUP:
      return SEARCHES;
    case OPCODE.OPEN:
      return ofOpen(message.u32(OPEN_IN.flags));
    case OPCODE.OPENDIR:
      return READS;
    case OPCODE.CREATE:
    case OPCODE.MKDIR:
    case OPCODE.MKNOD:
    case OPCODE.SYMLINK:
      return ofCreate(message);
    case OPCODE.LINK:
    case OPCODE.UNLINK:
    case OPCODE.RMDIR:
      return CHANGES_DIRECTORY;
    case OPCODE.RENAME:
    case OPCODE.RENAME2:
      return { ...CHANGES_DIRECTORY, secondNode: message.id(RENAME_IN.newdir) };
    case OPCODE.SETATTR:
      return ofSetattr(message);
    // The kernel checks rights for `user.` names only.
    case OPCODE.GETXATTR:
      return message.name(GETXATTR_IN.SIZE).startsWith('user.') ? READS : undefined;
    case OPCODE.SETXATTR:
      return message.name(SETXATTR_IN.SIZE).startsWith('user.') ? WRITES : undefined;
    case OPCODE.REMOVEXATTR:
      return message.name(0).startsWith('user.') ? WRITES : undefined;
    default:
      return undefined;
  }
}

export function provenGroups(
  fileSystem: Pick<FileSystem, 'checkedMode'>,
  { node, uid, gid }: Pick<Caller, 'uid' | 'gid'> & { readonly node: number },
  { rights, secondNode, newGroup, statedGroup }: Evidence,
): number[] {
  const groups = [statedGroup];
  // Root passes every check without a group.
  if (uid !== 0) {
    const mode = fileSystem.checkedMode(node, uid);
    groups.push(admittingGroup(mode, uid, rights));
    if (secondNode) groups.push(admittingGroup(fileSystem.checkedMode(secondNode, uid), uid, rights));
    // An owner may always give a file the group that it has.
    if (mode && newGroup !== mode.gid) groups.push(newGroup);
  }
  return [...new Set(groups)].filter((group): group is number => group !== undefined && group !== gid);
}

/** The object's group, if only its members can have passed the kernel's check. */
function admittingGroup(mode: CheckedMode | undefined, uid: number, rights: number): number | undefined {
  if (!mode || mode.uid === uid) return undefined;
  const grants = (bits: number): boolean => (bits & rights) === rights;
  return grants(mode.permissions >> 3) && !grants(mode.permissions) ? mode.gid : undefined;
}
