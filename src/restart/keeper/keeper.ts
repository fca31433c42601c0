// The small process that outlives a mount's daemons. It holds /dev/fuse and the journal, touches neither, and
// starts the next daemon. A planned restart is a crash that is staged once the successor is known to work.
import { readFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { systemClock as clock, sleep } from '../../base/clock.ts';
import { type Log, messageOf } from '../../base/log.ts';
import { withResolvers } from '../../base/with-resolvers.ts';
import type { Child, Death } from './child.ts';
import type { FromDaemon, Job } from './messages.ts';

/** For each step of a successor's start. Loading the code alone can take a minute on a starved machine. */
const START_PATIENCE = 180_000;
/** For the step during which the old daemon, which could be serving, stands still. */
const FROZEN_PATIENCE = 20_000;
/** A daemon that has served for this long has not died soon. */
const SETTLED_AFTER = 10_000;
/** After so many faults in a row, one last daemon only flushes and unmounts. */
const MOST_FAULTS = 5;
const MOST_FAILED_STARTS = 8;
/** Times the number of failed starts. It gives an upgrade that is under way some time to finish. */
const PAUSE_AFTER_FAILURE = 100;
const OUTCOMES_KEPT = 64;

export type Succession = Pick<Job, 'restarts' | 'planned' | 'predecessor' | 'faults' | 'logLevel'>;

export interface Nursery {
  /** Without `optionText`, the options stay as they are. It may throw. */
  start(succession: Succession, listener: (message: FromDaemon) => void, optionText?: string): Child;
  /** The daemon that was started last serves, so its options are the mount's. */
  confirm(): void;
  hear(message: FromDaemon): void;
  readonly log: Log;
}

interface Wish {
  readonly token: string;
  readonly optionText: string | null | undefined;
}

export type Ending = Death | 'given up';

function oomKills(): string | undefined {
  return /^oom_kill (\d+)/m.exec(attempt(() => readFileSync('/proc/vmstat', 'latin1')) ?? '')?.[1];
}

function causeOf({ fault }: Child, { signal, status }: Death): string {
  return fault ?? (signal ? `it was ended by ${signal}` : `it ended with status ${status}`);
}

export class Keeper {
  private readonly nursery: Nursery;
  private readonly wishes: Wish[] = [];
  private readonly outcomes = new Map<string, string | undefined>();
  private wished = withResolvers<undefined>();
  private daemon: Child;
  private mounted: boolean;
  private restarts = 0;
  private faults = 0;
  private servingSince = clock.now();
  private oomKills = oomKills();
  private logLevel: string | undefined = undefined;
  private stopping: string | undefined = undefined;

  /** Without `adopted`, which serves already, it starts the first daemon. */
  constructor(nursery: Nursery, adopted?: (listener: (message: FromDaemon) => void) => Child) {
    this.nursery = nursery;
    this.mounted = adopted !== undefined;
    this.daemon = adopted?.((message) => this.hear(message)) ?? this.start(0, false);
  }

  stop(signal: string, again: boolean): void {
    this.stopping ??= signal;
    this.daemon.tell({ kind: 'stop', signal, again });
  }

  /** Resolves when the mount has ended, or was never made. */
  async run(): Promise<Ending> {
    for (;;) {
      const [wish] = this.wishes;
      if (wish && !this.daemon.dead) {
        this.conclude(wish, await this.replace(wish).catch(messageOf));
        continue;
      }
      this.wished = withResolvers();
      const { daemon } = this;
      const death = await Promise.race([daemon.died, this.wished.promise]);
      if (!death) continue;
      if (daemon.said.has('ended') || !this.mounted) return this.faults > MOST_FAULTS ? 'given up' : death;
      if (!(await this.succeed(death))) return 'given up';
    }
  }

  private start(restarts: number, planned: boolean, optionText?: string): Child {
    const { faults } = this;
    const logLevel = optionText === undefined ? this.logLevel : undefined;
    const predecessor = planned ? this.daemon.pid : undefined;
    const succession = { restarts, planned, predecessor, faults: planned ? 0 : faults, logLevel };
    return this.nursery.start(succession, (message) => this.hear(message), optionText);
  }

  private hear(message: FromDaemon): void {
    this.nursery.hear(message);
    if (message.kind === 'serving') this.mounted = true;
    if (message.kind === 'ending') this.stopping ??= 'the end of the last daemon';
    if (message.kind === 'logLevel') this.logLevel = message.level;
    if (message.kind !== 'restart') return;
    const { token } = message;
    if (this.outcomes.has(token))
      this.daemon.tell({ kind: 'outcome', token, failure: this.outcomes.get(token) });
    else if (!this.wishes.some((wish) => wish.token === token)) this.wishes.push(message);
    this.wished.resolve(undefined);
  }

  private conclude({ token }: Wish, failure: string | undefined): void {
    const { outcomes } = this;
    this.wishes.shift();
    if (outcomes.set(token, failure).size > OUTCOMES_KEPT)
      outcomes.delete(outcomes.keys().next().value as string);
    if (failure !== undefined) this.nursery.log.warning(`the daemon was not restarted: ${failure}`);
    this.daemon.tell({ kind: 'outcome', token, failure });
  }

  /** Yields why not, if the old daemon carries on. */
  private async replace({ optionText }: Wish): Promise<string | undefined> {
    if (optionText === null) return 'the remount met another restart';
    const old = this.daemon;
    const next = this.start(this.restarts + 1, true, optionText);
    if (!(await next.says('loaded', START_PATIENCE))) return causeOf(next, await next.died);
    await old.freeze();
    if (this.stopping === undefined) next.tell({ kind: 'read' });
    else {
      next.fault = 'the mount is ending';
      next.signal('SIGKILL');
    }
    if (!(await next.says('read', FROZEN_PATIENCE))) {
      old.signal('SIGCONT');
      return causeOf(next, await next.died);
    }
    await old.kill();
    if (!(await this.install(next))) return causeOf(next, await next.died);
    this.nursery.confirm();
    if (optionText !== undefined) this.logLevel = undefined;
    return undefined;
  }

  private async succeed(death: Death): Promise<boolean> {
    const { log } = this.nursery;
    const { daemon } = this;
    // Somebody who kills a daemon says nothing about the next. The OOM killer does.
    const killed = death.signal === 'SIGKILL' && !daemon.fault && oomKills() === this.oomKills;
    if (clock.now() - this.servingSince > SETTLED_AFTER) this.faults = 0;
    if (!killed || !daemon.said.has('serving')) this.faults++;
    if (this.faults > MOST_FAULTS + 1) return false;
    log.error(`the daemon died (${causeOf(daemon, death)}); starting another`);
    if (this.faults > MOST_FAULTS) this.stopping ??= 'too many crashes in a row';
    for (let failures = 0; failures < MOST_FAILED_STARTS; failures++) {
      if (failures > 0) await sleep(clock, failures * PAUSE_AFTER_FAILURE);
      const next = this.start(this.restarts + 1, false);
      next.tell({ kind: 'read' });
      if ((await next.says('read', START_PATIENCE)) && (await this.install(next))) return true;
      const cause = causeOf(next, await next.died);
      log.error(`the next daemon did not start (${cause})`);
      if (next.said.has('read') && next.fault) this.faults++;
    }
    return false;
  }

  private async install(next: Child): Promise<boolean> {
    this.daemon = next;
    this.oomKills = oomKills();
    next.tell({ kind: 'serve', stop: this.stopping });
    if (!(await next.says('serving', START_PATIENCE))) return false;
    this.restarts++;
    this.servingSince = clock.now();
    return true;
  }
}
