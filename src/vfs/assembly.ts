// Puts the file system together.

import type { Clock, RandomBytes } from '../base/clock.ts';
import type { Log } from '../base/log.ts';
import type { PageCache } from '../cache/page-cache.ts';
import type { CompoundSender } from '../client/compound-sender.ts';
import { DataCalls } from '../client/data/data-calls.ts';
import { Layouts } from '../client/pnfs/layouts.ts';
import type { OtherServers } from '../client/servers/other-servers.ts';
import { groupsFile, usersFile } from '../sys/process/account-files.ts';
import type { AccountNames } from '../sys/process/accounts.ts';
import { AclTable } from './acls/acl-table.ts';
import { PathAdvice } from './advice/path-advice.ts';
import type { Rule } from './advice/rule-file.ts';
import { applyAttributes } from './attributes/attribute-cache.ts';
import type { Caches } from './attributes/caches.ts';
import type { Mount } from './calls/mount.ts';
import { systemCalls } from './calls/system-calls.ts';
import { addControl } from './control/control.ts';
import type { Controls } from './control/reports.ts';
import { AttributePoller } from './data/attribute-poller.ts';
import type { FileSystem } from './file-system.ts';
import { addGuessing } from './guessing/guessing.ts';
import { stamp } from './inodes/freshness.ts';
import type { FileState, Inode, OpenFile } from './inodes/inode.ts';
import { InodeTable } from './inodes/inode-table.ts';
import { NameCache } from './inodes/name-cache.ts';
import { KernelCache } from './kernel/kernel-cache.ts';
import { knownFiles } from './names/known-files.ts';
import { OpenDirectories } from './names/open-directories.ts';
import { keepRemovedInodes } from './names/removed-inodes.ts';
import { SillyRenames } from './names/silly-renames.ts';
import { addReferrals } from './referrals/referrals.ts';
import type { ReferredServers } from './referrals/referred-servers.ts';
import { choosePermissions } from './rights/choice.ts';
import { addKernelChecks } from './rights/kernel-checks.ts';
import { BackgroundTasks } from './server/background-tasks.ts';
import type { ExportInfo } from './server/export.ts';
import { findExport } from './server/export.ts';
import type { ServerPlace } from './server/locations.ts';
import { type OwnerKind, Owners } from './server/owners.ts';
import { ServerState } from './server/server-state.ts';
import { Volume } from './server/volume.ts';
import type { FileSystemSettings, PermissionsChoice } from './settings.ts';
import { sendDeferredOpens } from './state/deferred-opens.ts';
import { yieldDelegation } from './state/delegations.ts';
import { afterSleep, confirmingLocks } from './state/lease-lapse.ts';
import { StateRecovery } from './state/recovery.ts';

/** What a mount learns as it is made. */
export interface ExportFacts {
  readonly found: ExportInfo;
  readonly permissions: PermissionsChoice;
}

export interface Assembled {
  readonly mount: Mount;
  readonly fileSystem: FileSystem;
  readonly directories: OpenDirectories;
  readonly referred: ReferredServers;
}

export interface FileSystemJournal {
  /** Present if an earlier daemon made the mount. */
  readonly earlier: ExportFacts | undefined;
  /** Becomes the journal of the mount's inodes, and puts back what an earlier daemon had. */
  follow(assembled: Assembled, facts: ExportFacts): void;
}

export interface FileSystemParts {
  readonly client: CompoundSender;
  /** Where `client` is connected to. */
  readonly place: ServerPlace;
  readonly servers: OtherServers;
  readonly cache: PageCache;
  readonly settings: FileSystemSettings;
  readonly clock: Clock;
  readonly random: RandomBytes;
  readonly log: Log;
  /** By default, those in /etc/passwd and /etc/group. */
  readonly accounts?: Record<OwnerKind, () => AccountNames> | undefined;
  /** What `settings.adviceFile` held. */
  readonly rules?: readonly Rule[];
  /** Without them the mount has no system.nfs41.* commands. */
  readonly controls?: Controls;
  readonly journal?: FileSystemJournal | undefined;
}

export async function mountFileSystem({
  client,
  place,
  servers,
  cache,
  settings,
  clock,
  random,
  log,
  accounts = { user: usersFile, group: groupsFile },
  rules = [],
  controls,
  journal,
}: FileSystemParts): Promise<FileSystem> {
  const found = journal?.earlier?.found ?? (await findExport(client, settings));
  const owners = new Owners(settings.domain, accounts, settings.ids);
  const permissions =
    journal?.earlier?.permissions ?? (await choosePermissions(client, settings, found, owners));
  const server = new ServerState<FileState>(client, owners, new BackgroundTasks(log));
  if (settings.pnfs) server.layouts = new Layouts(servers.first, servers);
  const volume = new Volume(server, found.volume, new DataCalls(client, settings));
  const caches: Caches = {
    settings,
    permissions,
    clock,
    log,
    inodes: new InodeTable(volume, found, (inode) => evicted(caches, inode)),
    names: new NameCache(),
    acls: new AclTable(owners),
    data: cache,
    advice: new PathAdvice(
      settings.advice,
      rules,
      () => caches.inodes.all(),
      () => files.values(),
    ),
    kernel: new KernelCache(clock),
  };
  const salt = random(6).readUIntBE(0, 6);
  const files = new Map<number, OpenFile>();
  // One object, so that the hot paths see one shape.
  const mount: Mount = Object.assign(caches, {
    files,
    salt,
    sillyRenames: new SillyRenames(salt, caches.inodes),
    poller: new AttributePoller(caches, files, (state) => sendDeferredOpens(caches, state)),
  });
  applyAttributes(mount, mount.inodes.root, found.rootAttributes, stamp(mount.clock));
  clock.onWake?.((slept) => afterSleep(mount, client, slept));
  client.listen(new StateRecovery(mount, server, files), knownFiles(mount, server));
  const directories = new OpenDirectories(mount);
  const fileSystem = confirmingLocks(files, systemCalls(mount, directories));
  const guesses = addGuessing(fileSystem, mount);
  if (permissions.checker === 'kernel') addKernelChecks(fileSystem, mount);
  keepRemovedInodes(fileSystem, mount);
  const referred = addReferrals(fileSystem, mount, servers, place);
  journal?.follow({ mount, fileSystem, directories, referred }, { found, permissions });
  return controls ? addControl(fileSystem, mount, { ...controls, guesses }) : fileSystem;
}

function evicted(mount: Caches, inode: Inode): void {
  mount.kernel.names.evicted(inode);
  mount.names.evicted(inode);
  mount.data.drops.because('inode_forgotten', () => inode.state?.data.discard());
  void yieldDelegation(mount, inode.state);
}
