// Whoever waits for the daemon and reads its log: the launcher, a terminal or systemd.
import { oneLine } from '../../base/byte-string.ts';
import { leaveTerminal } from '../../sys/daemon-calls.ts';
import { sendDatagram } from '../../sys/unix-datagram.ts';
import { LevelledLog, type LogLevel, type LogWriter, PRIORITY, standardErrorWriter } from '../stream-log.ts';
import { fileWriter, syslogWriter } from './daemon-log.ts';
import { LAUNCHER_MAY_LEAVE } from './launcher.ts';
import type { MountRequest } from './request.ts';

export type DaemonMode = 'foreground' | 'launched';

export class Overseer {
  readonly log: LevelledLog;
  readonly #request: MountRequest;
  readonly #mode: DaemonMode;
  readonly #standardError: LogWriter = standardErrorWriter('nfs41-mount');
  readonly #stop = new AbortController();
  #file: LogWriter | undefined;
  #launcherWaits: boolean;
  #stopRequests = 0;

  constructor(request: MountRequest, mode: DaemonMode) {
    this.#request = request;
    this.#mode = mode;
    this.#launcherWaits = mode === 'launched';
    // A command that worked says nothing, unless it is the daemon itself.
    const shown: LogLevel = request.verbose
      ? 'debug'
      : mode === 'launched'
        ? 'warning'
        : request.options.logLevel;
    const kept = request.options.logLevel;
    this.log = new LevelledLog(PRIORITY[shown] > PRIORITY[kept] ? shown : kept, (level, line) => {
      if (PRIORITY[level] <= PRIORITY[shown]) this.#standardError(level, line);
      if (PRIORITY[level] <= PRIORITY[kept]) this.#file?.(level, line);
    });
    process.stderr.on('error', () => {});
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) {
      process.on(signal, () => {
        this.#stopRequests++;
        this.#stop.abort(signal);
      });
    }
    // Node would open its debugger's port, and with it the daemon's rights, to every local user.
    process.on('SIGUSR1', () => {});
    if (this.#launcherWaits) {
      const abandoned = (): void => {
        if (this.#launcherWaits) this.#stop.abort('the end of the command');
      };
      process.stdin.on('end', abandoned).on('error', abandoned).resume();
    }
  }

  /** Aborts, with a few words as its reason, when the daemon should end. */
  get stop(): AbortSignal {
    return this.#stop.signal;
  }

  get stopRequests(): number {
    return this.#stopRequests;
  }

  openLogFile(): void {
    const { logFile } = this.#request.options;
    if (logFile !== undefined) this.#file = fileWriter(logFile);
  }

  /** Lets the launcher return 0. */
  detach(mountPoint: string): void {
    if (!this.#launcherWaits) return;
    this.#launcherWaits = false;
    leaveTerminal();
    this.log.redirect(this.#request.options.logLevel, this.#file ?? syslogWriter(oneLine(mountPoint)));
    process.stderr.write(LAUNCHER_MAY_LEAVE);
    process.stdin.destroy();
  }

  /** sd_notify(3). A launched daemon has merely inherited the socket of some other service. */
  notify(state: 'READY' | 'STOPPING' | undefined, status: string): void {
    const socket = process.env.NOTIFY_SOCKET;
    if (socket === undefined || this.#mode !== 'foreground') return;
    sendDatagram(socket, `${state === undefined ? '' : `${state}=1\n`}STATUS=${oneLine(status)}`);
  }
}
