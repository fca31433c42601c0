// Puts the file system together.
import { LRUCache } from 'lru-cache';
import type { Clock, RandomBytes } from '../base/clock.ts';
import type { Log } from '../base/log.ts';
import type { PageCache } from '../cache/page-cache.ts';
import type { CompoundSender } from '../client/compound-sender.ts';
import { DataCalls } from '../client/data-calls.ts';
import { systemGroups, systemUsers } from '../sys/accounts.ts';
import { applyAttributes } from './attribute-cache.ts';
import { AttributePoller } from './attribute-poller.ts';
import { type Mount, stamp } from './context.ts';
import { addControl } from './control/control.ts';
import type { Controls } from './control/reports.ts';
import { DelegationTable } from './delegation-table.ts';
import { yieldDelegation } from './delegations.ts';
import { findExport } from './export.ts';
import type { FileSystem, KernelCache } from './file-system.ts';
import type { Inode } from './inode.ts';
import { InodeTable } from './inode-table.ts';
import { afterSleep, confirmingLocks } from './lease-lapse.ts';
import { NameCache } from './name-cache.ts';
import { Owners } from './owners.ts';
import { Recovery } from './recovery.ts';
import { keepRemovedInodes } from './removed-inodes.ts';
import { AclTable } from './rights/acl-table.ts';
import { choosePermissions } from './rights/choice.ts';
import { addKernelChecks } from './rights/kernel-checks.ts';
import type { FileSystemSettings } from './settings.ts';
import { SillyRenames } from './silly-renames.ts';
import { systemCalls } from './system-calls.ts';

export interface FileSystemParts {
  readonly client: CompoundSender;
  readonly cache: PageCache;
  readonly settings: FileSystemSettings;
  readonly clock: Clock;
  readonly random: RandomBytes;
  readonly log: Log;
  /** Without them the mount has no system.nfs41.* commands. */
  readonly controls?: Controls;
}

const RELEASES_KEPT = 256;

const NO_KERNEL: KernelCache = {
  invalidateAttributes: (): void => {},
  invalidateData: (): Promise<void> => Promise.resolve(),
  invalidateName: (): Promise<void> => Promise.resolve(),
};

export async function mountFileSystem({
  client,
  cache,
  settings,
  clock,
  random,
  log,
  controls,
}: FileSystemParts): Promise<FileSystem> {
  const found = await findExport(client, settings);
  const owners = new Owners(settings.domain, { user: systemUsers, group: systemGroups });
  const permissions = await choosePermissions(client, settings, found, owners);
  const mount: Mount = {
    client,
    dataCalls: new DataCalls(client, settings),
    cache,
    settings,
    clock,
    log,
    export: found,
    owners,
    permissions,
    acls: new AclTable(owners),
    inodes: new InodeTable(found.rootHandle, found.rootAttributes, (inode) => evicted(mount, inode)),
    names: new NameCache(),
    sillyRenames: new SillyRenames(),
    delegations: new DelegationTable(),
    poller: new AttributePoller(() => mount),
    files: new Map(),
    chores: new Set(),
    lastCloses: new Set(),
    lastReleased: new LRUCache({ max: RELEASES_KEPT }),
    salt: random(6).readUIntBE(0, 6),
    kernel: NO_KERNEL,
    epoch: 0,
    serial: 0,
  };
  applyAttributes(mount, mount.inodes.root, found.rootAttributes, stamp(mount));
  clock.onWake?.((slept) => afterSleep(mount, slept));
  client.listen(new Recovery(mount));
  const fileSystem = confirmingLocks(mount, systemCalls(mount));
  if (permissions.checker === 'kernel') addKernelChecks(fileSystem, mount);
  keepRemovedInodes(fileSystem, mount);
  return controls ? addControl(fileSystem, mount, controls) : fileSystem;
}

function evicted(mount: Mount, inode: Inode): void {
  mount.names.evicted(inode);
  inode.state?.data.discard();
  void yieldDelegation(mount, inode.state);
}
