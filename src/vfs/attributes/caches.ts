import type { Clock } from '../../base/clock.ts';
import type { Log } from '../../base/log.ts';
import type { PageCache } from '../../cache/page-cache.ts';
import type { AclTable } from '../acls/acl-table.ts';
import type { PathAdvice } from '../advice/path-advice.ts';
import type { InodeTable } from '../inodes/inode-table.ts';
import type { NameCache } from '../inodes/name-cache.ts';
import type { KernelCache } from '../kernel/kernel-cache.ts';
import type { FileSystemSettings, PermissionsChoice } from '../settings.ts';

/** A mount's caches, and what governs them. The server and the volume are reached through an inode. */
export interface Caches {
  readonly settings: FileSystemSettings;
  readonly permissions: PermissionsChoice;
  readonly clock: Clock;
  readonly log: Log;
  readonly inodes: InodeTable;
  readonly names: NameCache;
  readonly acls: AclTable;
  readonly data: PageCache;
  readonly advice: PathAdvice;
  readonly kernel: KernelCache;
}
