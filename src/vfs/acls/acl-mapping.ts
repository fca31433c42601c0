// Between NFSv4 ACLs (RFC 8881 section 6.2.1) and POSIX ones. Where the server stores POSIX ACLs, as knfsd
// does, both directions keep each user's rights.
import type { ByteString } from '../../base/byte-string.ts';
import type { Ace } from '../../protocol/types.ts';
import { NOBODY, type OwnerKind, type Owners } from '../server/owners.ts';
import { groupClassBits, type PosixAcl } from './posix-acl.ts';

/** The ACL that guards an object, or the one that a directory hands down. */
export type AclKind = 'access' | 'default';

const Type = { ALLOW: 0, DENY: 1 } as const;
const Flag = {
  FILE_INHERIT: 1,
  DIRECTORY_INHERIT: 2,
  NO_PROPAGATE: 4,
  INHERIT_ONLY: 8,
  GROUP: 0x40,
} as const;
const Mask = {
  READ_DATA: 1,
  WRITE_DATA: 2,
  APPEND_DATA: 4,
  EXECUTE: 0x20,
  DELETE_CHILD: 0x40,
  READ_ATTRIBUTES: 0x80,
  WRITE_ATTRIBUTES: 0x100,
  READ_ACL: 0x20000,
  WRITE_ACL: 0x40000,
  SYNCHRONIZE: 0x100000,
} as const;
const INHERITED_BY_ALL = Flag.FILE_INHERIT | Flag.DIRECTORY_INHERIT;
const ALWAYS_ALLOWED = Mask.READ_ATTRIBUTES | Mask.READ_ACL | Mask.SYNCHRONIZE;
const [OWNER, GROUP, EVERYONE] = ['OWNER@', 'GROUP@', 'EVERYONE@'];

function belongsTo(kind: AclKind, { flag }: Ace): boolean {
  return kind === 'access' ? !(flag & Flag.INHERIT_ONLY) : (flag & INHERITED_BY_ALL) !== 0;
}

function isClass({ who }: Ace): boolean {
  return who === OWNER || who === GROUP || who === EVERYONE;
}

function kindOf({ flag }: Ace): OwnerKind {
  return flag & Flag.GROUP ? 'group' : 'user';
}

/** `undefined` for a name that this machine does not know, whose rights must not go to 65534. */
function idOf(ace: Ace, owners: Owners): number | undefined {
  const id = owners.idOf(kindOf(ace), ace.who);
  return id === NOBODY && !/^(65534|nobody|nogroup)(@|$)/.test(ace.who) ? undefined : id;
}

/** For each bit, the first entry that names both the principal and the bit decides. */
function evaluate(aces: readonly Ace[], names: (ace: Ace) => boolean): number {
  let [allowed, decided] = [0, 0];
  for (const ace of aces) {
    if (ace.who !== EVERYONE && !names(ace)) continue;
    if (ace.type === Type.ALLOW) allowed |= ace.accessMask & ~decided;
    decided |= ace.accessMask;
  }
  return (
    (allowed & Mask.READ_DATA ? 4 : 0) |
    (allowed & Mask.WRITE_DATA ? 2 : 0) |
    (allowed & Mask.EXECUTE ? 1 : 0)
  );
}

/** `undefined` if there is no entry of this kind. */
export function toPosix(all: readonly Ace[], kind: AclKind, owners: Owners): PosixAcl | undefined {
  const aces = all.filter((ace) => ace.type <= Type.DENY && belongsTo(kind, ace));
  if (aces.length === 0) return undefined;
  const named = { user: new Map<number, number>(), group: new Map<number, number>() };
  for (const ace of aces) {
    const id = isClass(ace) ? undefined : idOf(ace, owners);
    const entries = named[kindOf(ace)];
    if (id === undefined || entries.has(id)) continue;
    entries.set(
      id,
      evaluate(aces, (each) => each.who === ace.who && kindOf(each) === kindOf(ace)),
    );
  }
  return {
    owner: evaluate(aces, ({ who }) => who === OWNER),
    users: named.user,
    group: evaluate(aces, ({ who }) => who === GROUP),
    groups: named.group,
    other: evaluate(aces, () => false),
  };
}

/** Whether an entry has no place in a POSIX ACL, so that setting one would drop it unseen. */
export function hasHiddenEntries(aces: readonly Ace[], owners: Owners): boolean {
  return aces.some((ace) => ace.type > Type.DENY || (!isClass(ace) && idOf(ace, owners) === undefined));
}

function toAces(acl: PosixAcl, flag: number, isDirectory: boolean, owners: Owners): Ace[] {
  const write = Mask.WRITE_DATA | Mask.APPEND_DATA | (isDirectory ? Mask.DELETE_CHILD : 0);
  const maskOf = (bits: number): number =>
    (bits & 4 ? Mask.READ_DATA : 0) | (bits & 2 ? write : 0) | (bits & 1 ? Mask.EXECUTE : 0);
  type Principal = { who: ByteString; flag: number; bits: number };
  const special = (who: string, bits: number): Principal => ({ who: who as ByteString, flag, bits });
  const named = (kind: OwnerKind, entries: ReadonlyMap<number, number>): Principal[] =>
    [...entries].map(([id, bits]) => ({
      who: owners.ownerOf(kind, id),
      flag: kind === 'group' ? flag | Flag.GROUP : flag,
      bits,
    }));
  const allow = ({ who, flag, bits }: Principal): Ace => {
    const implied = ALWAYS_ALLOWED | (who === OWNER ? Mask.WRITE_ATTRIBUTES | Mask.WRITE_ACL : 0);
    return { type: Type.ALLOW, flag, accessMask: maskOf(bits) | implied, who };
  };
  // Only what a later entry would grant needs denying.
  const deny = ({ who, flag, bits }: Principal, later: number): Ace[] =>
    later & ~bits ? [{ type: Type.DENY, flag, accessMask: maskOf(later & ~bits), who }] : [];

  const users = [special(OWNER, acl.owner), ...named('user', acl.users)];
  const groups = [special(GROUP, acl.group), ...named('group', acl.groups)];
  const anyone = groupClassBits(acl) | acl.other;
  return [
    ...users.flatMap((user) => [allow(user), ...deny(user, anyone)]),
    // A member of several groups gets what any of them allows.
    ...groups.map(allow),
    ...groups.flatMap((group) => deny(group, acl.other)),
    allow(special(EVERYONE, acl.other)),
  ];
}

/** `aces` with one kind replaced by `acl`, or removed. The other kind stays as it is. */
export function withPosix(
  aces: readonly Ace[],
  kind: AclKind,
  acl: PosixAcl | undefined,
  isDirectory: boolean,
  owners: Owners,
): Ace[] {
  const flag = kind === 'default' ? INHERITED_BY_ALL | Flag.INHERIT_ONLY : 0;
  const fresh = acl ? toAces(acl, flag, isDirectory, owners) : [];
  if (kind === 'access') {
    const kept = aces.filter((ace) => belongsTo('default', ace));
    return [...fresh, ...kept.map((ace) => ({ ...ace, flag: ace.flag | Flag.INHERIT_ONLY }))];
  }
  const kept = aces.filter((ace) => belongsTo('access', ace));
  return [
    ...kept.map((ace) => ({ ...ace, flag: ace.flag & ~(INHERITED_BY_ALL | Flag.NO_PROPAGATE) })),
    ...fresh,
  ];
}
