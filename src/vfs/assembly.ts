// Puts the file system together.
import { LRUCache } from 'lru-cache';
import type { Clock, RandomBytes } from '../base/clock.ts';
import type { Log } from '../base/log.ts';
import type { PageCache } from '../cache/page-cache.ts';
import type { CompoundSender } from '../client/compound-sender.ts';
import { DataCalls } from '../client/data/data-calls.ts';
import { systemGroups, systemUsers } from '../sys/process/accounts.ts';
import { AclTable } from './acls/acl-table.ts';
import { applyAttributes } from './attributes/attribute-cache.ts';
import { type Mount, stamp } from './calls/mount.ts';
import { systemCalls } from './calls/system-calls.ts';
import { addControl } from './control/control.ts';
import type { Controls } from './control/reports.ts';
import { AttributePoller } from './data/attribute-poller.ts';
import type { FileSystem, KernelNotifier } from './file-system.ts';
import type { Inode } from './inodes/inode.ts';
import { InodeTable } from './inodes/inode-table.ts';
import { NameCache } from './inodes/name-cache.ts';
import { keepRemovedInodes } from './names/removed-inodes.ts';
import { SillyRenames } from './names/silly-renames.ts';
import { choosePermissions } from './rights/choice.ts';
import { addKernelChecks } from './rights/kernel-checks.ts';
import { DelegationTable } from './server/delegation-table.ts';
import { findExport } from './server/export.ts';
import { Owners } from './server/owners.ts';
import type { FileSystemSettings } from './settings.ts';
import { yieldDelegation } from './state/delegations.ts';
import { afterSleep, confirmingLocks } from './state/lease-lapse.ts';
import { Recovery } from './state/recovery.ts';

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

const NO_KERNEL: KernelNotifier = {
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
