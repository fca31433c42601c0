import type { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { Clock } from '../../base/clock.ts';
import type { Log } from '../../base/log.ts';
import type { PageCache } from '../../cache/page-cache.ts';
import type { CompoundSender } from '../../client/compound-sender.ts';
import type { DataCalls } from '../../client/data/data-calls.ts';
import type { AclTable } from '../acls/acl-table.ts';
import type { AttributePoller } from '../data/attribute-poller.ts';
import type { KernelNotifier } from '../file-system.ts';
import type { InodeTable } from '../inodes/inode-table.ts';
import type { NameCache } from '../inodes/name-cache.ts';
import type { SillyRenames } from '../names/silly-renames.ts';
import type { PermissionsChoice } from '../rights/choice.ts';
import type { DelegationTable } from '../server/delegation-table.ts';
import type { ExportInfo } from '../server/export.ts';
import type { Owners } from '../server/owners.ts';
import type { FileSystemSettings } from '../settings.ts';
import type { OpenFile } from '../state/open-request.ts';

/** What the parts of one mounted file system share. */
export interface Mount {
  readonly client: CompoundSender;
  readonly dataCalls: DataCalls;
  readonly cache: PageCache;
  readonly settings: FileSystemSettings;
  readonly clock: Clock;
  readonly log: Log;
  readonly export: ExportInfo;
  readonly owners: Owners;
  readonly permissions: PermissionsChoice;
  readonly acls: AclTable;
  readonly inodes: InodeTable;
  readonly names: NameCache;
  readonly sillyRenames: SillyRenames;
  readonly delegations: DelegationTable;
  readonly poller: AttributePoller;
  /** By handle. A file stays here until its release has flushed it. */
  readonly files: Map<number, OpenFile>;
  /** Work that nobody waits for but the unmount. */
  readonly chores: Set<Promise<void>>;
  /** The releases under way that will remove a silly name. */
  readonly lastCloses: Set<Promise<void>>;
  /** The stateids of the opens and lock owners that ended last. */
  readonly lastReleased: LRUCache<ByteString, true>;
  /** Random, and fixed for this mount: it sets our silly names and create verifiers apart. */
  readonly salt: number;
  kernel: KernelNotifier;
  /** Moves on when the server's state is void, so that a stateid from before is never sent. */
  epoch: number;
  /** Orders calls and replies, and numbers handles and owners. */
  serial: number;
}

/** Taken before a call is sent: its reply shows the server at this moment or later. */
export interface Stamp {
  readonly order: number;
  readonly time: number;
}

export function stamp(mount: Mount): Stamp {
  return { order: ++mount.serial, time: mount.clock.now() };
}

/** Lets `work` run on by itself. The promise that it returns never rejects. */
export function inBackground(mount: Mount, what: string, work: Promise<unknown>): Promise<void> {
  const chore: Promise<void> = work
    .catch((error: Error) => mount.log.warning(`could not ${what}: ${error.message}`))
    .then(() => void mount.chores.delete(chore));
  mount.chores.add(chore);
  return chore;
}
