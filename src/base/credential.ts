/** On whose behalf a call is made. */
export interface Credential {
  readonly uid: number;
  readonly gid: number;
  /** Supplementary groups. */
  readonly groups: readonly number[];
  /** Equal for equal identities: the key of every per-user cache. */
  readonly key: string;
  /** The mount itself rather than a user: under Kerberos it speaks with the machine's keytab. */
  readonly machine: boolean;
}

export function userCredential(uid: number, gid: number, groups: readonly number[] = []): Credential {
  return { uid, gid, groups, key: `${uid}:${gid}:${groups.join(',')}`, machine: false };
}

export function machineCredential(uid: number, gid: number, groups: readonly number[] = []): Credential {
  return { uid, gid, groups, key: 'machine', machine: true };
}
