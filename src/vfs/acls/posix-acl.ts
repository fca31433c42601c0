// A POSIX ACL, and its form in system.posix_acl_access and system.posix_acl_default.
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';

/** Rights are a mode's three bits. The mask is already applied, since NFSv4 has none. */
export interface PosixAcl {
  readonly owner: number;
  readonly users: ReadonlyMap<number, number>;
  readonly group: number;
  readonly groups: ReadonlyMap<number, number>;
  readonly other: number;
}

const VERSION = 2;
const HEADER_SIZE = 4;
const ENTRY = { tag: 0, bits: 2, id: 4, SIZE: 8 } as const;
const Tag = { OWNER: 1, USER: 2, OWNING_GROUP: 4, GROUP: 8, MASK: 0x10, OTHER: 0x20 } as const;
const NO_ID = 0xffffffff;
const NO_ENTRIES: ReadonlyMap<number, number> = new Map();

export function aclOfMode(mode: number): PosixAcl {
  return {
    owner: (mode >> 6) & 7,
    users: NO_ENTRIES,
    group: (mode >> 3) & 7,
    groups: NO_ENTRIES,
    other: mode & 7,
  };
}

export function namedEntries({ users, groups }: PosixAcl): number {
  return users.size + groups.size;
}

/** All that a user or group other than the owner and the rest gets. */
export function groupClassBits({ users, group, groups }: PosixAcl): number {
  return [...users.values(), ...groups.values()].reduce((all, bits) => all | bits, group);
}

/** What the kernel grants a user by this ACL. */
export function bitsFor(acl: PosixAcl, file: { uid: number; gid: number }, user: Credential): number {
  if (user.uid === file.uid) return acl.owner;
  let bits = acl.users.get(user.uid);
  if (bits !== undefined) return bits;
  for (const gid of [user.gid, ...user.groups]) {
    if (gid === file.gid) bits = (bits ?? 0) | acl.group;
    const named = acl.groups.get(gid);
    if (named !== undefined) bits = (bits ?? 0) | named;
  }
  return bits ?? acl.other;
}

export function encodePosixAcl(acl: PosixAcl, mask: number): Buffer {
  type Entry = readonly [tag: number, bits: number, id: number];
  const named = (tag: number, entries: ReadonlyMap<number, number>): Entry[] =>
    [...entries].sort(([a], [b]) => a - b).map(([id, bits]) => [tag, bits, id]);
  const hasMask = namedEntries(acl) > 0 || mask !== acl.group;
  const entries: Entry[] = [
    [Tag.OWNER, acl.owner, NO_ID],
    ...named(Tag.USER, acl.users),
    [Tag.OWNING_GROUP, acl.group, NO_ID],
    ...named(Tag.GROUP, acl.groups),
    ...(hasMask ? [[Tag.MASK, mask, NO_ID] as const] : []),
    [Tag.OTHER, acl.other, NO_ID],
  ];
  const value = Buffer.alloc(HEADER_SIZE + entries.length * ENTRY.SIZE);
  value.writeUInt32LE(VERSION);
  for (const [index, [tag, bits, id]] of entries.entries()) {
    const at = HEADER_SIZE + index * ENTRY.SIZE;
    value.writeUInt16LE(tag, at + ENTRY.tag);
    value.writeUInt16LE(bits, at + ENTRY.bits);
    value.writeUInt32LE(id, at + ENTRY.id);
  }
  return value;
}

export function decodePosixAcl(value: Buffer): PosixAcl {
  if (value.length % ENTRY.SIZE !== HEADER_SIZE || value.readUInt32LE() !== VERSION)
    throw new ErrnoError('EINVAL');
  const [users, groups, single] = [
    new Map<number, number>(),
    new Map<number, number>(),
    new Map<number, number>(),
  ];
  for (let at = HEADER_SIZE; at < value.length; at += ENTRY.SIZE) {
    const [tag, bits] = [value.readUInt16LE(at + ENTRY.tag), value.readUInt16LE(at + ENTRY.bits) & 7];
    if (tag === Tag.USER) users.set(value.readUInt32LE(at + ENTRY.id), bits);
    else if (tag === Tag.GROUP) groups.set(value.readUInt32LE(at + ENTRY.id), bits);
    else single.set(tag, bits);
  }
  const [owner, group, other] = [single.get(Tag.OWNER), single.get(Tag.OWNING_GROUP), single.get(Tag.OTHER)];
  if (owner === undefined || group === undefined || other === undefined) throw new ErrnoError('EINVAL');
  const mask = single.get(Tag.MASK) ?? 7;
  for (const entries of [users, groups]) for (const [id, bits] of entries) entries.set(id, bits & mask);
  return { owner, users, group: group & mask, groups, other };
}
