// Keeps every connection up, and picks one for each call (RFC 8881 sections 2.9 and 2.10.5).
import type { Timer } from '../../base/clock.ts';
import { ErrnoError, hasErrno, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { type Channel, ConnectionLost, type Service } from '../../rpc/channel.ts';
import { backOff } from '../back-off.ts';
import type { PathOption, Settings } from '../options.ts';
import type { Statistics } from '../reports/statistics.ts';
import type { PathStatus } from '../reports/status.ts';
import { Link, type LinkContext } from './link.ts';

const LONGEST_REDIAL_WAIT = 3000;
/** nfs(5): over TCP the timeout grows by `timeo` with each retransmission, up to 600 s. */
const LONGEST_PATIENCE = 600_000;
/** A connection that has been quiet for this long gets new calls only if all have. */
const SUSPECT_AFTER = 1000;
/** What a call counts for beside its bytes, so that small calls spread out too. */
const CALL_WEIGHT = 4096;

export type Role = 'fore' | 'back';

export interface PathEvents {
  readonly service: Service;
  /** Makes a new connection fit for its role, or rejects. */
  join(link: Link, role: Role): Promise<void>;
  up(): void;
  down(link: Link): void;
}

/** A path that leads to another server than the first path does. */
export class ForeignServer extends RemedyError {}

interface Path extends PathOption {
  readonly role: Role;
  link: Link | undefined;
  joined: boolean;
  /** Connections in a row that failed or brought no reply, and those of them that fell silent. */
  failures: number;
  silences: number;
  redial: Timer | undefined;
  problem: string | undefined;
  /** The problem that the log has told of. */
  reported: string | undefined;
  readonly past: { replies: number; inlineBytes: number; directBytes: number };
}

export class Paths {
  private readonly settings: Settings;
  private readonly events: PathEvents;
  private readonly context: LinkContext;
  private readonly paths: Path[];
  private readonly dialTimers = new Set<Timer>();
  /** The links that take calls. */
  ready: readonly Link[] = [];
  private waiters: (() => void)[] = [];
  private downSince: number;
  private stopped = false;

  constructor(settings: Settings, statistics: Statistics, events: PathEvents) {
    const { clock, machine, paths, backchannel } = settings;
    this.settings = settings;
    this.events = events;
    this.downSince = clock.now();
    this.context = { clock, machine, statistics, heardAt: Number.NEGATIVE_INFINITY };
    const pathOf = (option: PathOption, role: Role): Path => ({
      ...option,
      role,
      link: undefined,
      joined: false,
      failures: 0,
      silences: 0,
      redial: undefined,
      problem: undefined,
      reported: undefined,
      past: { replies: 0, inlineBytes: 0, directBytes: 0 },
    });
    this.paths = paths.map((option) => pathOf(option, 'fore'));
    if (backchannel === 'dedicated') this.paths.push(pathOf(paths[0] as PathOption, 'back'));
  }

  get anyUp(): boolean {
    return this.ready.some((link) => link.open);
  }

  get everHeard(): boolean {
    return this.context.heardAt > Number.NEGATIVE_INFINITY;
  }

  /** The connection that should carry the backchannel. */
  get callbackCandidate(): Link | undefined {
    const role = this.settings.backchannel === 'dedicated' ? 'back' : 'fore';
    return this.paths.find((path) => path.role === role && path.joined && path.link?.open)?.link;
  }

  openFirst(): Promise<void> {
    return this.connect(this.paths[0] as Path);
  }

  /** For a server that has been reached before: each path is tried until it is up. */
  openAll(): void {
    for (const path of this.paths) this.connect(path).catch((error: unknown) => this.failed(path, error));
  }

  /** Rejects only for a path to another server. One that is merely down comes up by itself. */
  async openOthers(): Promise<void> {
    const opening = this.paths.slice(1).map((path) =>
      this.connect(path).catch((error: unknown) => {
        if (error instanceof ForeignServer) throw error;
        this.failed(path, error);
      }),
    );
    await Promise.all(opening);
  }

  /** The open link with the least on it. */
  pick(now: number): Link | undefined {
    let best: Link | undefined;
    let least = Number.POSITIVE_INFINITY;
    for (const link of this.ready) {
      if (!link.open) continue;
      const suspect = link.calls > 0 && now - link.quietSince > SUSPECT_AFTER;
      const load = link.bytes + link.calls * CALL_WEIGHT + (suspect ? 2 ** 40 : 0);
      if (load >= least) continue;
      best = link;
      least = load;
    }
    return best;
  }

  /** Runs an exchange that is safe to repeat, again on another connection if it loses its own. */
  async onAny<T>(exchange: (link: Link) => Promise<T>): Promise<T> {
    while (!this.stopped) {
      const link = this.pick(this.settings.clock.now());
      try {
        if (link) return await exchange(link);
        await new Promise<void>((resolve) => this.waiters.push(resolve));
      } catch (error) {
        if (!(error instanceof ConnectionLost)) throw error;
      }
    }
    throw new ErrnoError('EIO', 'the mount has ended');
  }

  /** For how long the server has owed us a reply or a connection. */
  silence(now: number): number {
    let since = this.ready.length === 0 ? this.downSince : now;
    for (const link of this.ready) if (link.calls > 0) since = Math.min(since, link.quietSince);
    return now - Math.max(since, this.context.heardAt);
  }

  /** Nothing is sent twice on one connection (section 2.9.2), so one that is silent by `then` has to go. */
  dropSilent(then: number): void {
    const { timeout } = this.settings;
    for (const path of this.paths) {
      const { link } = path;
      const patience = Math.max(Math.min(timeout * (path.silences + 1), LONGEST_PATIENCE), timeout);
      if (!link?.open || link.calls === 0 || then - link.quietSince < patience) continue;
      path.silences++;
      link.close(new Error(`no reply in ${patience / 1000} s`));
    }
  }

  /** After a new client ID: the other connections have to show that they lead to the server that gave it. */
  keepOnly(trusted: Link): void {
    for (const link of this.ready) if (link !== trusted) link.close(new Error('the server has restarted'));
  }

  redialNow(): void {
    for (const path of this.paths) if (path.redial) this.redial(path, 0);
  }

  stop(): void {
    this.stopped = true;
    for (const timer of this.dialTimers) timer.cancel();
    for (const path of this.paths) {
      path.redial?.cancel();
      path.link?.close();
    }
    this.wake();
  }

  status(callbackLink: Link | undefined): PathStatus[] {
    return this.paths.map(({ name, role, link, joined, problem, past }) => {
      const connection = link?.channel.connection;
      const fore = link && link === callbackLink ? 'both' : 'calls';
      return {
        name,
        state: joined ? 'up' : 'down',
        carries: role === 'back' ? 'callbacks' : fore,
        ...(connection && { transport: connection.kind, ...connection.peer }),
        ...(!joined && problem !== undefined && { problem }),
        replies: past.replies + (link?.replies ?? 0),
        inlineBytes: past.inlineBytes + (connection?.counters.inlineBytes ?? 0),
        directBytes: past.directBytes + (connection?.counters.directBytes ?? 0),
      };
    });
  }

  private dial(path: Path): Promise<Channel> {
    const { clock, timeout } = this.settings;
    return new Promise((resolve, reject) => {
      const patience = Math.max(timeout, LONGEST_REDIAL_WAIT);
      const timer = clock.after(patience, () => {
        this.dialTimers.delete(timer);
        const cause = `${path.name} did not take a connection in ${patience / 1000} s`;
        reject(
          new RemedyError('ETIMEDOUT', cause, 'check the address and any firewall', { transient: true }),
        );
      });
      this.dialTimers.add(timer);
      const inTime = (): boolean => {
        timer.cancel();
        return this.dialTimers.delete(timer) && !this.stopped;
      };
      path.connector(this.events.service).then(
        (channel) => (inTime() ? resolve(channel) : channel.close()),
        (error: unknown) => inTime() && reject(error),
      );
    });
  }

  private async connect(path: Path): Promise<void> {
    const link = new Link(path.name, await this.dial(path), this.context);
    path.link = link;
    void link.channel.closed.then((cause) => this.closed(path, link, cause));
    try {
      await this.events.join(link, path.role);
      if (!link.open) throw new ConnectionLost(await link.channel.closed);
    } catch (error) {
      link.close();
      throw error;
    }
    path.joined = true;
    if (path.reported !== undefined) this.settings.log.info(`the path to ${path.name} is back`);
    path.problem = path.reported = undefined;
    if (path.role === 'fore') this.ready = [...this.ready, link];
    this.events.up();
    this.wake();
  }

  private closed(path: Path, link: Link, cause: Error): void {
    link.open = false;
    const { inlineBytes, directBytes } = link.channel.connection.counters;
    path.past.replies += link.replies;
    path.past.inlineBytes += inlineBytes;
    path.past.directBytes += directBytes;
    if (path.link !== link) return;
    path.link = undefined;
    if (!path.joined) return;
    path.joined = false;
    this.ready = this.ready.filter((other) => other !== link);
    if (path.role === 'fore') this.downSince = link.calls > 0 ? link.quietSince : this.settings.clock.now();
    if (this.stopped) return;
    this.settings.log.debug?.(`the connection to ${path.name} ended: ${cause.message}`);
    // Joining takes up to two replies. A connection that did more was sound, and is replaced at once.
    if (link.replies > 2) path.failures = path.silences = 0;
    this.redial(path, path.failures++ < 2 ? 0 : backOff(path.failures - 3, LONGEST_REDIAL_WAIT));
    this.events.down(link);
  }

  private failed(path: Path, error: unknown): void {
    if (this.stopped) return;
    const problem = messageOf(error);
    const lasting = error instanceof RemedyError && !error.transient;
    // While no path is up, the watchdog speaks for all of them.
    const news = path.reported === undefined && this.anyUp && !hasErrno(error, 'EAGAIN');
    if (lasting ? problem !== path.reported : news) {
      path.reported = problem;
      this.settings.log.warning(`the path to ${path.name} is down: ${problem}`);
    }
    path.problem = problem;
    this.redial(path, backOff(path.failures++, Math.min(LONGEST_REDIAL_WAIT, this.settings.timeout)));
  }

  private redial(path: Path, wait: number): void {
    path.redial?.cancel();
    path.redial = this.settings.clock.after(wait, () => {
      path.redial = undefined;
      this.connect(path).then(
        () => this.context.statistics.counters.reconnects++,
        (error: unknown) => this.failed(path, error),
      );
    });
  }

  private wake(): void {
    for (const waiter of this.waiters.splice(0)) waiter();
  }
}
