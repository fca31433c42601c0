// One user's way into a connection, and what they have open through it.
import { type Credential, userCredential } from '../base/credential.ts';
import type { CallOptions, Identity } from './api.ts';
import { integerOf, LARGEST_ID, timeoutOf } from './arguments.ts';
import { type Connection, closedError, type Job, type Task, type User } from './connection.ts';
import { systemError, wrongType } from './errors.ts';
import { onAbort, Waiting } from './waiting.ts';

interface Closable {
  close(options?: CallOptions): Promise<void>;
}

/** `usual` fills the gaps. Another user gets none of its supplementary groups. */
export function userOf(
  identity: Identity,
  usual: Pick<Credential, 'uid' | 'gid' | 'groups'>,
  usualUmask: number,
): User {
  const id = (value: unknown, name: string): number => integerOf(value, name, 0, LARGEST_ID);
  const uid = id(identity.uid ?? usual.uid, 'uid');
  const same = uid === usual.uid;
  // Root's group must not pass to a user who names none.
  const gid = id(identity.gid ?? (same ? usual.gid : uid), 'gid');
  const groups = identity.groups ?? (same && gid === usual.gid ? usual.groups : []);
  if (!Array.isArray(groups)) throw wrongType('groups', 'a list of numbers', groups);
  const credential = userCredential(
    uid,
    gid,
    groups.map((group) => id(group, 'groups')),
  );
  return {
    caller: { uid, gid, pid: process.pid, credential: (): Credential => credential },
    umask: integerOf(identity.umask ?? usualUmask, 'umask', 0, 0o777),
  };
}

export class View {
  readonly connection: Connection;
  readonly user: User;
  /** The view that this one was made from. */
  private readonly parent: View | undefined;
  private readonly opened = new Set<Closable>();
  /** The calls that a close waits for. The connection keeps those of the first view. */
  private readonly running = new Set<Promise<unknown>>();
  private closing: Promise<void> | undefined = undefined;

  constructor(connection: Connection, user: User, parent?: View) {
    this.connection = connection;
    this.user = user;
    this.parent = parent;
  }

  as(identity: Identity): View {
    const { caller, umask } = this.user;
    integerOf(identity?.uid, 'uid', 0, LARGEST_ID);
    return new View(this.connection, userOf(identity, caller.credential(), umask), this);
  }

  async run<T>(job: Job<T>, work: (task: Task) => Promise<T>): Promise<T> {
    if (this.closed && !job.closing) throw systemError(closedError(), job);
    const outcome = this.connection.run(this.user, job, work);
    if (!job.blocks) this.track(outcome);
    return outcome;
  }

  /** It is closed with this view at the latest. */
  adopt(closable: Closable): void {
    this.opened.add(closable);
    this.parent?.adopt(closable);
  }

  disown(closable: Closable): void {
    this.opened.delete(closable);
    this.parent?.disown(closable);
  }

  close(options: CallOptions): Promise<void> {
    // Before anything is closed, since a failure later on would drop unwritten data.
    if (options.timeout !== undefined) timeoutOf(options.timeout);
    if (options.signal !== undefined) onAbort(options.signal, () => {})();
    const closeFiles = async (): Promise<void> => {
      const outcomes = await Promise.allSettled([...this.opened].map((each) => each.close(options)));
      for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    };
    // Only the first caller hears of a failure, as with a handle.
    if (this.closing) return this.closing.catch(() => {});
    this.closing = this.parent
      ? this.callsEnded(options).finally(closeFiles)
      : this.connection.close(options, closeFiles);
    return this.closing;
  }

  private track(outcome: Promise<unknown>): void {
    if (!this.parent) return;
    const forget = (): boolean => this.running.delete(outcome);
    this.running.add(outcome);
    outcome.then(forget, forget);
    this.parent.track(outcome);
  }

  private async callsEnded({ signal }: CallOptions): Promise<void> {
    await new Waiting(this.connection.backing.clock, { signal }, Infinity).for(
      Promise.allSettled(this.running),
    );
  }

  private get closed(): boolean {
    return this.closing !== undefined || this.parent?.closed === true;
  }
}
