// One daemon, as its keeper sees it.

import type { ChildProcess } from 'node:child_process';
import { EventEmitter } from 'node:events';
import { closeSync, openSync, readlinkSync, readSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { systemClock as clock, sleep } from '../../base/clock.ts';
import { withResolvers } from '../../base/with-resolvers.ts';
import type { FromDaemon, FromKeeper } from './messages.ts';

const ZOMBIE_POLL = 200;
const LAST_WORDS = 20;
/** For a machine whose /proc does not show our processes. */
const BLIND_WAIT = 100;

export interface Death {
  readonly status: number | null;
  readonly signal: NodeJS.Signals | null;
}

type Process = Pick<ChildProcess, 'pid' | 'connected' | 'send' | 'kill'> & EventEmitter;

/** The daemon that has started this keeper. Its exit status is not ours to learn, but a fault it tells of. */
export function parentDaemon(pid: number): Process {
  const parent = new EventEmitter();
  let ended = false;
  const close = (): boolean => parent.emit('close', ended ? 0 : null, ended ? null : 'SIGKILL');
  process.on('disconnect', close).on('message', (message: FromDaemon) => {
    ended ||= message.kind === 'ended';
    parent.emit('message', message);
  });
  if (!process.connected) setImmediate(close);
  const kill = (signal: NodeJS.Signals): boolean =>
    process.connected && (attempt(() => process.kill(pid, signal)) ?? false);
  const members = { pid, kill, send: process.send?.bind(process) };
  return Object.defineProperty(Object.assign(parent, members), 'connected', {
    get: () => process.connected,
  }) as Process;
}

export class Child {
  /** Resolves once its main thread is gone. Another may stay in the kernel until a successor answers a request. */
  readonly died: Promise<Death>;
  readonly said = new Set<FromDaemon['kind']>();
  fault: string | undefined = undefined;
  dead = false;
  private readonly process: Process;
  private readonly death = withResolvers<Death>();
  /** /proc/PID/stat. It stays open, so that a poll makes little garbage. */
  private stat: number | undefined;
  private readonly statBytes = Buffer.alloc(128);
  private heard = withResolvers();

  constructor(child: Process, listener: (message: FromDaemon) => void) {
    this.process = child;
    this.died = this.death.promise;
    const isOurs = attempt(() => readlinkSync('/proc/self')) === String(process.pid);
    this.stat = isOurs ? attempt(() => openSync(`/proc/${child.pid}/stat`, 'r')) : undefined;
    const die = (death: Death): void => {
      this.dead = true;
      clearInterval(poll);
      if (this.stat !== undefined) closeSync(this.stat);
      this.stat = undefined;
      this.death.resolve(death);
      this.heard.resolve();
    };
    const isZombie = (): boolean => this.state() === 'Z' && !this.said.has('ended');
    // Twice, since an ordinary exit passes through that state too, with its last words yet to be read.
    const confirm = (): unknown => isZombie() && die({ status: null, signal: 'SIGKILL' });
    const poll = setInterval(() => isZombie() && clock.after(LAST_WORDS, confirm), ZOMBIE_POLL);
    child.on('close', (status: number | null, signal: NodeJS.Signals | null) => die({ status, signal }));
    child.on('error', (error: Error) => {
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
    const { stat: descriptor, statBytes } = this;
    const length =
      descriptor === undefined ? 0 : attempt(() => readSync(descriptor, statBytes, 0, statBytes.length, 0));
    const stat = statBytes.toString('latin1', 0, length ?? 0);
    return stat[stat.lastIndexOf(')') + 2];
  }
}
