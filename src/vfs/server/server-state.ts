import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { CompoundSender } from '../../client/compound-sender.ts';
import type { Layouts } from '../../client/pnfs/layouts.ts';
import { OpenResultFlag } from '../../protocol/operations/state.ts';
import type { BackgroundTasks } from './background-tasks.ts';
import { DelegationTable } from './delegation-table.ts';
import { type Location, placeText } from './locations.ts';
import { OpenOwners } from './open-owners.ts';
import type { Owners } from './owners.ts';

const RELEASES_KEPT = 256;

/** What all that this mount holds under one client ID shares. `File` is what a delegation is for. */
export class ServerState<File> {
  readonly client: CompoundSender;
  /** Present where a referral led to it. */
  readonly location: Location | undefined;
  /** Sets its handles and file systems apart from other servers'. That of the mount's root is empty. */
  readonly key: string;
  readonly owners: Owners;
  readonly tasks: BackgroundTasks;
  readonly openOwners: OpenOwners;
  /** The deferred releases that the server has yet to get. None rejects. */
  readonly releases = new Set<Promise<void>>();
  readonly delegations = new DelegationTable<File>();
  /** The stateids of the opens and lock owners that ended last. */
  readonly lastReleased = new LRUCache<ByteString, true>({ max: RELEASES_KEPT });
  /** Present where the mount may use pNFS with it. */
  layouts: Layouts | undefined = undefined;
  /** Moves on when the server's state is void, so that a stateid from before is never sent. */
  epoch = 0;
  /** Whether it takes back a lock only as it was taken, so that locks that touch have to stay apart. */
  wholeLocks = false;

  constructor(client: CompoundSender, owners: Owners, tasks: BackgroundTasks, location?: Location) {
    this.location = location;
    this.key = location ? placeText(location) : '';
    this.client = client;
    this.owners = owners;
    this.tasks = tasks;
    this.openOwners = new OpenOwners(client);
  }

  /** Waits for all that runs in the background, and hurries the deferred releases. */
  async finishTasks(): Promise<void> {
    while (this.tasks.running.size > 0) {
      this.client.flushDeferred();
      await Promise.all(this.tasks.running);
    }
  }

  noteLockType({ rflags }: { readonly rflags: number }): void {
    this.wholeLocks = !(rflags & OpenResultFlag.LOCKTYPE_POSIX);
  }
}
