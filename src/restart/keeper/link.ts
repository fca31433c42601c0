// A daemon's line to its keeper.
import type { ChildProcess } from 'node:child_process';
import { EventEmitter } from 'node:events';
import { attempt } from '../../base/attempt.ts';
import { RemedyError } from '../../base/errors.ts';
import { closeOnExec } from '../../sys/sockets/descriptor-passing.ts';
import {
  type FromDaemon,
  type FromKeeper,
  JOB_VARIABLE,
  type Job,
  KEEPER_VERSION,
  type Serving,
} from './messages.ts';

type Of<Kind> = Extract<FromKeeper, { kind: Kind }>;

type Peer = Pick<ChildProcess, 'connected'> & Pick<NodeJS.Process, 'send'> & EventEmitter;

export class KeeperLink {
  pid: number | undefined = undefined;
  readonly job: Job;
  /** They wait here until somebody asks for them. */
  private readonly steps = new Map<string, FromKeeper>();
  private readonly events = new EventEmitter().setMaxListeners(0);
  private readonly start: ((serving: Serving) => ChildProcess) | undefined;
  private peer: Peer | undefined = undefined;

  private constructor(job: Job, start?: KeeperLink['start']) {
    this.job = job;
    this.start = start;
  }

  /** `undefined` in a daemon that has no keeper. */
  static inherited(): KeeperLink | undefined {
    const text = process.env[JOB_VARIABLE];
    if (text === undefined || !process.send) return undefined;
    delete process.env[JOB_VARIABLE];
    const job: Job = JSON.parse(text);
    for (const descriptor of [job.journal, ...job.shelves, job.logFile ?? job.journal])
      closeOnExec(descriptor);
    const link = new KeeperLink(job);
    link.connect(process, process.ppid);
    return link;
  }

  /** For a daemon that starts its own keeper. */
  static starting(job: Job, start: (serving: Serving) => ChildProcess): KeeperLink {
    return new KeeperLink(job, start);
  }

  private connect(peer: Peer, pid: number | undefined): void {
    this.peer = peer;
    this.pid = pid;
    peer.on('message', (message: FromKeeper) => {
      this.steps.set(message.kind, message);
      this.events.emit('message', message);
    });
    peer.on('disconnect', () => this.events.emit('disconnect'));
  }

  get alive(): boolean {
    return this.peer?.connected ?? false;
  }

  checkVersion(): void {
    if (this.job.version <= KEEPER_VERSION) return;
    throw new RemedyError('EPROTO', "the mount's keeper is of a later release", 'unmount and mount again');
  }

  /** Resolves when it has been sent, or cannot be. */
  tell(message: FromDaemon): Promise<void> {
    const { start } = this;
    if (start && message.kind === 'serving') {
      const keeper = attempt(() => start(message))?.on('error', () => {});
      if (keeper?.pid === undefined) this.events.emit('disconnect');
      else this.connect(keeper as Peer, keeper.pid);
    }
    if (!this.alive) return Promise.resolve();
    return new Promise((resolve) => this.peer?.send?.(message, undefined, {}, () => resolve()));
  }

  on<Kind extends FromKeeper['kind']>(kind: Kind, listener: (message: Of<Kind>) => void): () => void {
    const hear = (message: FromKeeper): void => void (message.kind === kind && listener(message as Of<Kind>));
    this.events.on('message', hear);
    return () => this.events.off('message', hear);
  }

  onLoss(listener: () => void): void {
    this.events.on('disconnect', listener);
  }

  /** The keeper's word to take a step of the start. */
  async word<Kind extends 'read' | 'serve'>(kind: Kind): Promise<Of<Kind>> {
    return (this.steps.get(kind) as Of<Kind> | undefined) ?? this.next(kind, () => true);
  }

  /** If the restart works this daemon never hears of it, and its successor asks again. */
  async restart(token: string, optionText: string | null | undefined): Promise<void> {
    const outcome = this.next('outcome', (message) => message.token === token);
    void this.tell({ kind: 'restart', token, optionText });
    const { failure } = await outcome;
    if (failure === undefined) return;
    throw new RemedyError(
      'EIO',
      `the new daemon did not start (${failure})`,
      'the mount carries on as it was',
    );
  }

  private next<Kind extends FromKeeper['kind']>(
    kind: Kind,
    fits: (message: Of<Kind>) => boolean,
  ): Promise<Of<Kind>> {
    return new Promise((resolve, reject) => {
      const end = (message?: Of<Kind>): void => {
        stopHearing();
        this.events.off('disconnect', end);
        if (message) resolve(message);
        else reject(new RemedyError('ESRCH', "the mount's keeper has ended", 'unmount and mount again'));
      };
      const stopHearing = this.on(kind, (message) => fits(message) && end(message));
      this.events.on('disconnect', end);
      if (!this.alive) end();
    });
  }
}
