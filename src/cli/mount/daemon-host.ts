// Whoever waits for the daemon and reads its log: the launcher, a terminal or systemd.

import { oneLine } from '../../base/byte-string.ts';
import { systemClock as clock } from '../../base/clock.ts';
import type { KeeperLink } from '../../restart/keeper/link.ts';
import { leaveTerminal } from '../../sys/process/daemon-calls.ts';
import { sendDatagram } from '../../sys/sockets/unix-datagram.ts';
import { LevelledLog, type LogLevel, type LogWriter, PRIORITY, standardErrorWriter } from '../stream-log.ts';
import { fileWriter, openLog, syslogWriter } from './daemon-log.ts';
import { LAUNCHER_MAY_LEAVE } from './launcher.ts';
import type { MountRequest } from './request.ts';
import { watchStopSignals } from './stop-signals.ts';

export type DaemonMode = 'foreground' | 'launched';

/** The time that systemd is asked for at each reminder, which outlasts any stall of a loaded machine. */
const EXTENSION_MICROSECONDS = 90_000_000;
const REMIND_EVERY = 1000;

export class DaemonHost {
  readonly log: LevelledLog;
  readonly #request: MountRequest;
  readonly #mode: DaemonMode;
  readonly #standardError: LogWriter = standardErrorWriter('nfs41-mount');
  readonly #stop = new AbortController();
  /** Aborts, with a few words as its reason, when the daemon should end. */
  readonly stop = this.#stop.signal;
  /** Whether the user has asked a second time for the end. */
  readonly hurried: () => boolean;
  #file: LogWriter | undefined;
  #launcherWaits: boolean;
  readonly keeper: KeeperLink | undefined;

  constructor(request: MountRequest, mode: DaemonMode, keeper?: KeeperLink) {
    this.keeper = keeper;
    this.#request = request;
    this.#mode = mode;
    this.#launcherWaits = mode === 'launched' && !keeper?.job.restarts;
    // A command that worked says nothing, unless it is the daemon itself.
    const shown: LogLevel = request.verbose
      ? 'debug'
      : mode === 'launched'
        ? 'warning'
        : request.options.logLevel;
    const kept = request.options.logLevel;
    this.log = new LevelledLog(PRIORITY[shown] > PRIORITY[kept] ? shown : kept, (level, line) => {
      const { chosen } = this.log;
      if (PRIORITY[level] <= PRIORITY[chosen ?? shown]) this.#standardError(level, line);
      if (PRIORITY[level] <= PRIORITY[chosen ?? kept]) this.#file?.(level, line);
    });
    process.stderr.on('error', () => {});
    const signals = watchStopSignals(clock, this.log, (signal) => this.#stop.abort(signal));
    this.hurried = signals.hurried;
    keeper?.on('stop', ({ signal, again }) => signals.relay(signal, again));
    keeper?.onLoss(() => {
      // Whoever started it in the foreground takes the mount for ended.
      if (mode === 'foreground') this.#stop.abort('the end of the keeper');
      else this.log.warning('the keeper has ended, so the mount would not outlive this daemon; mount again');
    });
    this.log.onChoice = (level): void => void keeper?.tell({ kind: 'logLevel', level });
    // Node would open its debugger's port, and with it the daemon's rights, to every local user.
    process.on('SIGUSR1', () => {});
    if (this.#launcherWaits) {
      const abandoned = (): void => {
        if (this.#launcherWaits) this.#stop.abort('the end of the command');
      };
      process.stdin.on('end', abandoned).on('error', abandoned).resume();
    }
  }

  openLogFile(): void {
    const { logFile } = this.#request.options;
    const job = this.keeper?.job;
    if (logFile !== undefined) this.#file = fileWriter(job?.logFile ?? openLog(logFile));
    if (job?.restarts && !job.foreground) this.#logAway(this.#request.mountPoint);
    if (job?.logLevel) this.log.choose(job.logLevel as LogLevel);
  }

  /** Lets the launcher return 0. */
  detach(mountPoint: string): void {
    if (!this.#launcherWaits) return;
    this.#launcherWaits = false;
    leaveTerminal();
    this.#logAway(mountPoint);
    process.stderr.write(LAUNCHER_MAY_LEAVE);
    process.stdin.destroy();
  }

  #logAway(mountPoint: string): void {
    this.log.redirect(this.#request.options.logLevel, this.#file ?? syslogWriter(oneLine(mountPoint)));
  }

  /** As a signal would. */
  requestStop(reason: string): void {
    this.#stop.abort(reason);
  }

  notify(state: 'READY' | undefined, status: string): void {
    this.#tellSystemd(`${state === undefined ? '' : `${state}=1\n`}STATUS=${oneLine(status)}`);
  }

  /** From now until the process ends, systemd's stop timeout is kept from running out. */
  notifyStopping(): void {
    void this.keeper?.tell({ kind: 'ending' });
    this.#tellSystemd('STOPPING=1\nSTATUS=flushing');
    const remind = (): void => {
      this.#tellSystemd(`EXTEND_TIMEOUT_USEC=${EXTENSION_MICROSECONDS}`);
      clock.after(REMIND_EVERY, remind);
    };
    remind();
  }

  /** sd_notify(3). A launched daemon has merely inherited the socket of some other service. */
  #tellSystemd(message: string): void {
    const socket = process.env.NOTIFY_SOCKET;
    if (socket === undefined || this.#mode !== 'foreground') return;
    if (this.keeper) void this.keeper.tell({ kind: 'notify', message });
    else sendDatagram(socket, message);
  }
}
