// Follows requests and their RPCs while anybody watches. With no watcher, nothing here runs.
import { randomInt } from 'node:crypto';
import { constants } from 'node:os';
import type { Timer } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';
import type { ReplyListener } from '../../client/reports/statistics.ts';
import { SEQUENCE } from '../../protocol/operations/session.ts';
import { Status, statusName } from '../../protocol/status.ts';
import type { Mount } from '../calls/mount.ts';
import type { RequestTracer, Span, TracedRequest } from '../trace-hooks.ts';
import { locate } from './paths.ts';
import type { Processes } from './processes.ts';
import { rounded } from './records.ts';
import { serves, subjectsOf } from './subjects.ts';
import type { Activity, Watcher } from './watcher.ts';

/** Root's places are apart from the others, so that no user can take them. */
const MOST_WATCHERS = { perUser: 4, ofOtherUsers: 16 } as const;
const MOST_WAITING = 4096;
const RPCS_KEPT = 16;
const OPERATIONS_KEPT = 16;
/** A watcher that is this many milliseconds late was killed or stopped. */
export const WATCHER_PATIENCE = 5000;

/** Of two names for one number, such as EAGAIN and EWOULDBLOCK, the first is the usual one. */
const ERRNO_NAMES = new Map(
  Object.entries(constants.errno)
    .map(([name, errno]) => [errno, name] as const)
    .reverse(),
);

interface Subscription {
  readonly watcher: Watcher;
  readonly lifetime: number;
  expiry: Timer;
}

/** A request waits for RPCs on its files, and on the directories in which it names them. */
function pathsOf({ file, target }: Activity): string[] {
  return [file.path, file.directory, target?.path, target?.directory].filter((path) => path !== undefined);
}

export class Tracer implements RequestTracer {
  on = false;
  readonly processes: Processes;
  private readonly mount: Mount;
  private readonly listenToReplies: (listener: ReplyListener | undefined) => void;
  private readonly subscriptions = new Map<number, Subscription>();
  private watchers: readonly Watcher[] = [];
  private readonly waiting = new Set<Activity>();
  private readonly waitingOn = new Map<string, Set<Activity>>();
  private adopt: (() => void) | undefined = undefined;
  /** A stopped reader may come back to the next daemon on this mount point, and must not find its number. */
  private lastId = randomInt(2 ** 40);

  constructor(
    mount: Mount,
    processes: Processes,
    listenToReplies: (listener: ReplyListener | undefined) => void,
  ) {
    this.mount = mount;
    this.processes = processes;
    this.listenToReplies = listenToReplies;
  }

  onWatch(adopt: () => void): void {
    this.adopt = adopt;
  }

  /** Yields its number. It must ask for a report every `interval` milliseconds. */
  watch(watcher: Watcher, interval = 0): number {
    const { user, seesAll } = watcher.viewer;
    const viewers = this.watchers.map(({ viewer }) => viewer);
    if (
      viewers.filter((viewer) => viewer.user.uid === user.uid).length >= MOST_WATCHERS.perUser ||
      (!seesAll && viewers.filter((viewer) => !viewer.seesAll).length >= MOST_WATCHERS.ofOtherUsers)
    )
      throw new RemedyError('EBUSY', 'the mount has too many watchers', 'end another nfs41ctl top or trace');
    const id = ++this.lastId;
    const lifetime = interval + WATCHER_PATIENCE;
    this.subscriptions.set(id, { watcher, lifetime, expiry: this.expireAfter(lifetime, id) });
    this.watchersChanged();
    this.adopt?.();
    return id;
  }

  /** `undefined` if this user has no such watcher, or no longer. */
  report(uid: number, id: number): unknown {
    const subscription = this.subscriptionOf(uid, id);
    if (!subscription) return undefined;
    subscription.expiry.cancel();
    subscription.expiry = this.expireAfter(subscription.lifetime, id);
    return subscription.watcher.report(this.mount.clock.now(), this.waiting);
  }

  unwatch(uid: number, id: number): void {
    if (this.subscriptionOf(uid, id)) this.remove(id);
  }

  stop(): void {
    for (const id of this.subscriptions.keys()) this.remove(id);
  }

  get watcherCount(): number {
    return this.watchers.length;
  }

  begin(request: TracedRequest): Span | undefined {
    const { mount } = this;
    const opened = request.byKernel ? mount.files.get(request.handle ?? 0) : undefined;
    const uid = opened?.credential.uid ?? request.uid;
    const watchers = this.watchersOf(uid);
    if (watchers.length === 0) return undefined;
    if (this.waiting.size >= MOST_WAITING || watchers.every(({ full }) => full)) {
      for (const watcher of watchers) watcher.missed();
      return undefined;
    }
    const threadId = opened?.openerPid ?? request.threadId;
    const activity: Activity = {
      request,
      uid,
      threadId,
      process: this.processes.of(threadId, uid, mount.clock.now(), request.size === undefined),
      file: locate(mount, request.place),
      target: request.target && locate(mount, request.target),
      startedAt: mount.clock.now(),
      rpcs: [],
      rpcCount: 0,
    };
    this.waiting.add(activity);
    for (const path of pathsOf(activity))
      this.waitingOn.set(path, (this.waitingOn.get(path) ?? new Set<Activity>()).add(activity));
    return { end: (errno: number, count?: number): void => this.end(activity, errno, count) };
  }

  private end(activity: Activity, errno: number, count: number | undefined): void {
    if (!this.waiting.delete(activity)) return;
    for (const path of pathsOf(activity)) {
      const others = this.waitingOn.get(path);
      if (others?.delete(activity) && others.size === 0) this.waitingOn.delete(path);
    }
    const { request, file, target } = activity;
    const outcome = {
      endedAt: this.mount.clock.now(),
      result: errno === 0 ? 'OK' : (ERRNO_NAMES.get(errno) ?? String(errno)),
      size: request.size === undefined ? undefined : (count ?? request.size),
    };
    for (const watcher of this.watchersOf(activity.uid)) {
      // A name that was refused may be a guess at another user's.
      if (errno === 0) for (const place of [file, target]) if (place) watcher.viewer.learn(place);
      watcher.ended(activity, outcome);
    }
  }

  private readonly replied: ReplyListener = (requests, { failure }, milliseconds, uid, server, stripeOf) => {
    for (const watcher of this.watchersOf(uid)) watcher.answered?.();
    if (this.waiting.size === 0) return;
    const served = new Set<Activity>();
    for (const subject of subjectsOf(this.mount.inodes, requests, server, stripeOf)) {
      for (const activity of this.waitingOn.get(subject.path) ?? [])
        if (serves(subject, activity.request)) served.add(activity);
    }
    const names = requests
      .filter(({ operation }) => operation !== SEQUENCE)
      .map(({ operation }) => operation.opName);
    const rpc = {
      operations: names.length > OPERATIONS_KEPT ? [...names.slice(0, OPERATIONS_KEPT), '...'] : names,
      ms: rounded(milliseconds),
      status: statusName(failure?.status ?? Status.OK),
      server: server.role === 'first' ? undefined : server.name,
    };
    for (const activity of served) if (activity.rpcCount++ < RPCS_KEPT) activity.rpcs.push({ uid, rpc });
  };

  private watchersOf(uid: number): Watcher[] {
    return this.watchers.filter(({ viewer }) => viewer.sees(uid));
  }

  private subscriptionOf(uid: number, id: number): Subscription | undefined {
    const subscription = this.subscriptions.get(id);
    return subscription?.watcher.viewer.user.uid === uid ? subscription : undefined;
  }

  private expireAfter(lifetime: number, id: number): Timer {
    return this.mount.clock.after(lifetime, () => this.remove(id));
  }

  private remove(id: number): void {
    this.subscriptions.get(id)?.expiry.cancel();
    this.subscriptions.delete(id);
    this.watchersChanged();
  }

  private watchersChanged(): void {
    this.watchers = [...this.subscriptions.values()].map(({ watcher }) => watcher);
    this.on = this.watchers.length > 0;
    this.listenToReplies(this.on ? this.replied : undefined);
    if (!this.on) this.processes.clear();
  }
}
