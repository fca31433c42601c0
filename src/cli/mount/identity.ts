// Who the mount's users are to the server, and who may enter. It loads no native code.
import { type Credential, machineCredential } from '../../base/credential.ts';
import { fixedIds, type IdMap, type IdRanges, type Ids, namespaceIds, SAME_IDS } from '../../base/id-map.ts';
import { userNamespace } from '../../sys/process/user-namespace.ts';
import { hasFixedIds, type MountOptions } from '../options/mount-options.ts';

export interface Identity {
  /** The mounting user, as the kernel's requests name that user. */
  readonly owner: Credential;
  readonly ids: IdMap;
  /** Whether other users may enter. */
  readonly allowOther: boolean;
  /** Whether users with different rights can enter a mount of our own, or one that we inherit. */
  readonly shared: { readonly own: boolean; readonly inherited: boolean };
}

/** The kernel gives callers' IDs as the mounter sees them, but /proc gives their groups as we do. */
const MOUNTED_OUTSIDE: IdMap = { ...SAME_IDS, sentAs: ({ uid, gid }) => ({ uid, gid, groups: [] }) };

function thisProcess(): Credential {
  return machineCredential(process.geteuid?.() ?? 0, process.getegid?.() ?? 0, process.getgroups?.());
}

function idsOf({ uid, gid }: Credential): Ids {
  return { user: uid, group: gid };
}

function acrossNamespace(
  { mounter, namespaceIds: sent }: MountOptions,
  self: Credential,
  ranges: IdRanges | undefined,
): Pick<Identity, 'owner' | 'ids'> {
  if (ranges === undefined) return { owner: self, ids: SAME_IDS };
  const ids = namespaceIds(ranges, idsOf(self));
  if (mounter !== 'outside') return { owner: self, ids: sent === 'inside' ? SAME_IDS : ids };
  const { uid, gid } = ids.sentAs(self);
  return { owner: machineCredential(uid, gid), ids: MOUNTED_OUTSIDE };
}

export function identityOf(
  options: MountOptions,
  self: Credential = thisProcess(),
  ranges: IdRanges | undefined = userNamespace(),
): Identity {
  const { owner, ids } = acrossNamespace(options, self, ranges);
  if (!hasFixedIds(options)) {
    // fuse-native does not say who calls, so it cannot serve more than one user.
    const allowOther = options.allowOther || (owner.uid === 0 && options.driver === 'kernel');
    const alone = options.mounter !== 'outside' && ranges?.user.length === 1 && ranges.user[0]?.count === 1;
    return { owner, ids, allowOther, shared: { own: allowOther && !alone, inherited: !alone } };
  }
  const { uid, gid } = ids.sentAs(owner);
  const remote = { user: options.uid ?? uid, group: options.gid ?? gid };
  const { allowOther } = options;
  // All who may enter are one. But the mounter of a descriptor may have let in those who may not.
  const shared = { own: false, inherited: !allowOther };
  return { owner, ids: fixedIds(remote, idsOf(owner), ids), allowOther, shared };
}
