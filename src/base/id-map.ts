// Where this machine's user and group IDs are not the server's. Everything above the wire keeps the local ones.
import type { Credential } from './credential.ts';

export const NOBODY = 65534;
export type IdKind = 'user' | 'group';
export type Ids = Readonly<Record<IdKind, number>>;

export interface IdMap {
  /** What AUTH_SYS says of a caller. */
  sentAs(caller: Credential): Pick<Credential, 'uid' | 'gid' | 'groups'>;
  toServer(kind: IdKind, id: number): number;
  /** NOBODY for an owner without a local ID. `named`: the server sent a name, which this machine looked up. */
  toLocal(kind: IdKind, id: number, named: boolean): number;
  /** What the kernel is shown in place of NOBODY. */
  readonly standIn: Ids;
  /** Why the owners that are shown do not tell who has which rights, if they do not. */
  readonly misleads: string | undefined;
}

export const SAME_IDS: IdMap = {
  sentAs: (caller) => caller,
  toServer: (_kind, id) => id,
  toLocal: (_kind, id) => id,
  standIn: { user: NOBODY, group: NOBODY },
  misleads: undefined,
};

/** One line of a uid_map or gid_map; user_namespaces(7). */
export interface IdRange {
  readonly inside: number;
  readonly outside: number;
  readonly count: number;
}

export type IdRanges = Readonly<Record<IdKind, readonly IdRange[]>>;

function cross(ranges: readonly IdRange[], from: 'inside' | 'outside', id: number): number | undefined {
  const range = ranges.find((each) => id >= each[from] && id < each[from] + each.count);
  return range && id - range[from] + (from === 'inside' ? range.outside : range.inside);
}

/** The server gets the IDs that users have outside their namespace. `own` are the mounting user's, inside. */
export function namespaceIds(ranges: IdRanges, own: Ids): IdMap {
  const outside = (kind: IdKind, id: number): number | undefined => cross(ranges[kind], 'inside', id);
  const toServer = (kind: IdKind, id: number): number => outside(kind, id) ?? NOBODY;
  // The kernel lets nobody write to, or remove, a file whose owner has no ID in the namespace.
  const standInFor = (kind: IdKind): number => (outside(kind, NOBODY) === undefined ? own[kind] : NOBODY);
  const standIn = { user: standInFor('user'), group: standInFor('group') };
  return {
    sentAs: ({ uid, gid, groups }) => ({
      uid: toServer('user', uid),
      gid: toServer('group', gid),
      // A group that the namespace does not map shows as NOBODY, which the caller is not in.
      groups: groups.flatMap((group) => (group === NOBODY ? [] : (outside('group', group) ?? []))),
    }),
    toServer,
    toLocal: (kind, id) => cross(ranges[kind], 'outside', id) ?? NOBODY,
    standIn,
    misleads:
      standIn.user === NOBODY && standIn.group === NOBODY
        ? undefined
        : 'the user namespace has no ID for other owners',
  };
}

/** Every call goes out as `remote`, whose files show as `own`. `others` maps all other owners. */
export function fixedIds(remote: Ids, own: Ids, others: IdMap): IdMap {
  const identity = { uid: remote.user, gid: remote.group, groups: [] };
  return {
    sentAs: () => identity,
    toServer: (kind, id) => (id === own[kind] ? remote[kind] : others.toServer(kind, id)),
    toLocal(kind, id, named): number {
      if (id === remote[kind]) return own[kind];
      const local = others.toLocal(kind, id, named);
      // Whoever has our number on the server is somebody else. Whoever has our name is not.
      return local === own[kind] && !named ? NOBODY : local;
    },
    standIn: others.standIn,
    misleads: 'uid= or gid= makes all users one',
  };
}
