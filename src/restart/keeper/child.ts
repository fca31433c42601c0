// One daemon, as its keeper sees it.
import type { ChildProcess } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { systemClock as clock, sleep } from '../../base/clock.ts';
import { withResolvers } from '../../base/with-resolvers.ts';
import type { FromDaemon, FromKeeper } from './messages.ts';

const ZOMBIE_POLL = 250;
/** For a machine whose /proc does not show our processes. */
const BLIND_WAIT = 100;

export interface Death {
  readonly status: number | null;
  readonly signal: NodeJS.Signals | null;
}

export class Child {
  /** Resolves once its main thread is gone. Another may stay in the kernel until a successor answers a request. */
  readonly died: Promise<Death>;
  readonly said = new Set<FromDaemon['kind']>();
  fault: string | undefined = undefined;
  dead = false;
  private readonly process: ChildProcess;
  private readonly death = withResolvers<Death>();
  private heard = withResolvers();

  constructor(child: ChildProcess, listener: (message: FromDaemon) => void) {
    this.process = child;
    this.died = this.death.promise;
    const die = (death: Death): void => {
      this.dead = true;
      clearInterval(poll);
      this.death.resolve(death);
      this.heard.resolve();
    };
    let wasZombie = false;
    const poll = setInterval(() => {
      // Twice, since an ordinary exit passes through that state too.
      const isZombie = this.state() === 'Z' && !this.said.has('ended');
      if (isZombie && wasZombie) die({ status: null, signal: 'SIGKILL' });
      wasZombie = isZombie;
    }, ZOMBIE_POLL / 2);
    child.on('close', (status, signal) => die({ status, signal }));
    child.on('error', (error) => {
      if (child.pid !== undefined) return;
      this.fault = error.message;
      die({ status: 1, signal: null });
    });
    child.on('message', (message: FromDaemon) => {
      this.said.add(message.kind);
      if (message.kind === 'fault') this.fault = message.message;
      listener(message);
      this.heard.resolve();
      this.heard = withResolvers();
    });
  }

  get pid(): number | undefined {
    return this.process.pid;
  }

  tell(message: FromKeeper): void {
    if (this.process.connected) this.process.send(message, () => {});
  }

  signal(signal: NodeJS.Signals): void {
    this.process.kill(signal);
  }

  /** False if it dies first. One that takes longer than `patience` is killed. */
  async says(kind: FromDaemon['kind'], patience: number): Promise<boolean> {
    const timer = clock.after(patience, () => {
      this.fault ??= `it made no progress in ${patience / 1000} s`;
      this.signal('SIGKILL');
    });
    while (!this.said.has(kind) && !this.dead) await this.heard.promise;
    timer.cancel();
    return this.said.has(kind);
  }

  /** Resolves when its main thread stands still. */
  freeze(): Promise<void> {
    return this.signalUntil('SIGSTOP', 'TtZ');
  }

  kill(): Promise<void> {
    return this.signalUntil('SIGKILL', 'Z');
  }

  private async signalUntil(signal: NodeJS.Signals, states: string): Promise<void> {
    this.signal(signal);
    for (let state = this.state(); !this.dead && !states.includes(state ?? '?'); state = this.state()) {
      if (state === undefined && signal === 'SIGSTOP') return sleep(clock, BLIND_WAIT);
      await sleep(clock, 1);
    }
  }

  /** The letter that proc_pid_stat(5) has for its main thread. */
  private state(): string | undefined {
    const stat = attempt(() => readFileSync(`/proc/${this.pid}/stat`, 'latin1')) ?? '';
    const [state, parent] = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return Number(parent) === process.pid ? state : undefined;
  }
}
