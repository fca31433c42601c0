// Deferred requests that cannot be piggybacked go in COMPOUNDs of their own. The server keeps the state
// for as long as the lease is renewed, so one that meets a timeout or a lapsed ticket is tried again.
import type { Clock, Timer } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { type Log, messageOf } from '../../base/log.ts';
import type { Request } from '../../protocol/operation.ts';
import { backOff } from '../back-off.ts';
import type { Send } from '../compound-sender.ts';
import { mayPassLater } from './retry-policy.ts';

type Release = () => readonly Request[];

/** One credential's releases, in order. Only the first is tried until it gets through. */
interface Backlog {
  readonly credential: Credential;
  readonly releases: Set<Release>;
  failures: number;
  /** Absent while they are being tried. */
  timer: Timer | undefined;
}

export class LoneReleases {
  private readonly send: Send;
  private readonly clock: Clock;
  private readonly log: Log;
  private readonly backlogs = new Map<string, Backlog>();

  constructor(send: Send, clock: Clock, log: Log) {
    this.send = send;
    this.clock = clock;
    this.log = log;
  }

  /** Resolves after the first try, so that nobody waits for another user's ticket: false if it failed. Never rejects. */
  async add(credential: Credential, release: Release): Promise<boolean> {
    if (await this.attempt(credential, release)) return true;
    let backlog = this.backlogs.get(credential.key);
    if (!backlog) {
      backlog = { credential, releases: new Set(), failures: 0, timer: undefined };
      this.backlogs.set(credential.key, backlog);
      this.retryLater(backlog);
    }
    backlog.releases.add(() => release());
    return false;
  }

  /** Tries every backlog now, or that of a user who calls again and so may have a new ticket. */
  hurry(credential?: Credential): void {
    if (this.backlogs.size === 0) return;
    for (const backlog of credential ? [this.backlogs.get(credential.key)] : this.backlogs.values()) {
      if (backlog?.timer) void this.retry(backlog);
    }
  }

  /** False if it has to be tried again. */
  private async attempt(credential: Credential, release: Release): Promise<boolean> {
    try {
      if (release().length > 0) await this.send(credential, release, { fixedStateids: true });
    } catch (error) {
      if (mayPassLater(error)) return false;
      this.log.debug?.(`a deferred request failed: ${messageOf(error)}`);
    }
    return true;
  }

  private retryLater(backlog: Backlog): void {
    backlog.timer = this.clock.after(backOff(backlog.failures++), () => void this.retry(backlog));
  }

  private async retry(backlog: Backlog): Promise<void> {
    const { credential, releases } = backlog;
    backlog.timer?.cancel();
    backlog.timer = undefined;
    for (const release of releases) {
      if (!(await this.attempt(credential, release))) return this.retryLater(backlog);
      releases.delete(release);
    }
    this.backlogs.delete(credential.key);
  }
}
