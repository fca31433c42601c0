// The keeper's process: it stands for the mount to a terminal, to systemd and to the launcher, and starts the daemons.

import { type StdioOptions, spawn } from 'node:child_process';
import { closeSync, realpathSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { attempt } from '../../base/attempt.ts';
import { oneLine } from '../../base/byte-string.ts';
import { systemClock as clock } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';
import { messageOf, silentLog } from '../../base/log.ts';
import { removeMounts } from '../../fuse/mount-point.ts';
import { unflushedPaths } from '../../restart/facts/losses.ts';
import { Journal } from '../../restart/journal/journal.ts';
import { Child } from '../../restart/keeper/child.ts';
import { Keeper, type Nursery, type Succession } from '../../restart/keeper/keeper.ts';
import { type FromDaemon, JOB_VARIABLE, type Job, KEEPER_VERSION } from '../../restart/keeper/messages.ts';
import { shelvesOf } from '../../restart/keeper/shelf.ts';
import { refuseRequests } from '../../restart/last-replies.ts';
import { leaveTerminal } from '../../sys/process/daemon-calls.ts';
import { shedCode } from '../../sys/process/resident-code.ts';
import { createSharedMemory, SharedMemory } from '../../sys/process/shared-memory.ts';
import { socketPair } from '../../sys/sockets/descriptor-passing.ts';
import { sendDatagram } from '../../sys/sockets/unix-datagram.ts';
import { parseOptions } from '../options/parse.ts';
import { withAbsolutePaths } from '../options/remount.ts';
import { DAEMON_NAME } from '../shutdown/daemons.ts';
import { LevelledLog, type LogWriter, standardErrorWriter } from '../stream-log.ts';
import { EXIT_MOUNT_FAILED } from '../usage-error.ts';
import type { DaemonMode } from './daemon-host.ts';
import { fileWriter, openLog, syslogWriter } from './daemon-log.ts';
import { LAUNCHER_MAY_LEAVE } from './launcher.ts';
import type { MountRequest } from './request.ts';
import { watchStopSignals } from './stop-signals.ts';

const DAEMON = fileURLToPath(new URL('./daemon-main.js', import.meta.url));
/** The second is for what V8 touches as it tidies up after the start. */
const SHED_AFTER = [50, 15_000];

interface Settings {
  readonly optionText: string;
  readonly logFile: { readonly path: string; readonly descriptor: number } | undefined;
}

const isBelow = (path: string, directory: string): boolean => `${path}/`.startsWith(join(directory, '/'));

class KeeperProcess implements Nursery {
  readonly log: LevelledLog;
  private readonly request: MountRequest;
  private readonly foreground: boolean;
  private readonly journal = createSharedMemory('nfs41-journal');
  private readonly shelves = socketPair('datagram');
  private settings: Settings;
  private proposed: Settings;
  private mountPoint: string;
  private device: string | undefined = undefined;
  private detached = false;

  constructor(request: MountRequest, mode: DaemonMode) {
    const { optionText, options, mountPoint } = request;
    this.request = request;
    this.foreground = mode === 'foreground';
    this.mountPoint = mountPoint;
    const path = options.logFile;
    const logFile = path === undefined ? undefined : { path, descriptor: openLog(path) };
    this.settings = this.proposed = { optionText: withAbsolutePaths(optionText), logFile };
    const standardError = standardErrorWriter('nfs41-mount');
    const write: LogWriter = (level, line) => {
      const file = this.settings.logFile;
      if (file) fileWriter(file.descriptor)(level, line);
      if (!this.detached) standardError(level, line);
      else if (!file) syslogWriter(oneLine(this.mountPoint))(level, line);
    };
    this.log = new LevelledLog('warning', write);
    process.stderr.on('error', () => {});
  }

  start(succession: Succession, listener: (message: FromDaemon) => void, optionText?: string): Child {
    const { source, descriptor, verbose } = this.request;
    const first = this.device === undefined;
    const { logFile, optionText: text } = this.propose(optionText);
    const stdio: StdioOptions = [
      first ? 'inherit' : 'ignore',
      'inherit',
      this.detached ? 'ignore' : 'inherit',
    ];
    if (first && descriptor !== undefined)
      stdio.push(...Array(descriptor - stdio.length).fill('ignore'), descriptor);
    const pass = (own: number | 'ipc'): number => stdio.push(own) - 1;
    pass('ipc');
    const job: Job = {
      version: KEEPER_VERSION,
      journal: pass(this.journal),
      shelves: [pass(this.shelves[0]), pass(this.shelves[1])],
      logFile: logFile && pass(logFile.descriptor),
      foreground: this.foreground,
      ...succession,
    };
    const words = [DAEMON, source.text, this.mountPoint, text, ...(verbose && !this.detached ? ['-v'] : [])];
    const env: NodeJS.ProcessEnv = { ...process.env, [JOB_VARIABLE]: JSON.stringify(job) };
    // With this set, Node parses every root certificate as it starts, which only TLS has a use for.
    if (this.request.options.transportSecurity === 'none') env.NODE_EXTRA_CA_CERTS = undefined;
    const child = spawn(process.execPath, [...process.execArgv, ...words], { env, stdio });
    // The daemon must be able to end the connection.
    if (first && descriptor !== undefined) closeSync(descriptor);
    return new Child(child, listener);
  }

  confirm(): void {
    this.dropLogFile(this.settings, this.proposed);
    this.settings = this.proposed;
  }

  hear(message: FromDaemon): void {
    const socket = process.env.NOTIFY_SOCKET;
    // systemd listens to a service's main process alone.
    if (message.kind === 'notify' && socket !== undefined) sendDatagram(socket, message.message);
    if (message.kind === 'detach' && !this.detached) {
      this.detached = true;
      leaveTerminal();
      process.stderr.write(LAUNCHER_MAY_LEAVE);
    }
    if (message.kind !== 'serving') return;
    for (const time of SHED_AFTER) clock.after(time, shedCode);
    if (this.device !== undefined) return;
    ({ mountPoint: this.mountPoint, device: this.device } = message);
    const optionText = [this.settings.optionText, message.moreOptions].filter(Boolean).join(',');
    this.settings = this.proposed = { ...this.settings, optionText };
  }

  /** Nobody may stay stuck, and nothing may be lost without a word. */
  async giveUp(): Promise<void> {
    const { log, mountPoint, device } = this;
    log.error(
      `the daemon keeps dying, so the mount on ${mountPoint} ends; mount again, and please report this`,
    );
    if (device) removeMounts(device, 'live', log);
    let journal: Journal | undefined;
    try {
      journal = new Journal(new SharedMemory(this.journal));
      journal.load();
      for (const path of unflushedPaths(journal))
        log.error(
          `could not flush ${join(mountPoint, path)}; its latest writes are not on the server, so write it again`,
        );
    } catch (error) {
      log.error(`unflushed data may be lost, and its files cannot be named: ${messageOf(error)}`);
    }
    const connection = shelvesOf(this.shelves).device.copy();
    if (connection !== undefined) await refuseRequests(connection, journal);
  }

  private propose(optionText: string | undefined): Settings {
    const { settings } = this;
    this.dropLogFile(this.proposed, settings);
    this.proposed = settings;
    if (optionText === undefined) return settings;
    const path = parseOptions(optionText).options.logFile;
    if (path !== undefined && path !== settings.logFile?.path && isBelow(path, this.mountPoint))
      throw new RemedyError('EINVAL', 'the log cannot lie on the mount itself', 'give logfile= another file');
    const isSame = path === undefined || path === settings.logFile?.path;
    this.proposed = { optionText, logFile: isSame ? settings.logFile : { path, descriptor: openLog(path) } };
    return this.proposed;
  }

  private dropLogFile({ logFile }: Settings, kept: Settings): void {
    if (logFile && logFile !== kept.logFile) closeSync(logFile.descriptor);
  }
}

/** A successor could not be loaded from under the mount, and libfuse keeps its own state. */
function canBeKept({ options, mountPoint, descriptor }: MountRequest): boolean {
  if (options.driver !== 'kernel') return false;
  // The C library only reads links, which does not wait for an automount or fail on a dead mount.
  const covered =
    descriptor === undefined && (attempt(() => realpathSync.native(mountPoint)) ?? resolve(mountPoint));
  return !covered || ![DAEMON, process.execPath].some((path) => isBelow(path, covered));
}

export async function keepMount(request: MountRequest, mode: DaemonMode): Promise<never> {
  const nursery = canBeKept(request) ? attempt(() => new KeeperProcess(request, mode)) : undefined;
  if (!nursery) return (await import('./daemon.ts')).runDaemon(request, mode);
  const keeper = new Keeper(nursery);
  const { hurried } = watchStopSignals(clock, silentLog, (signal) => keeper.stop(signal, hurried()));
  // Node would open its debugger's port.
  process.on('SIGUSR1', () => {});
  process.chdir('/');
  attempt(() => writeFileSync('/proc/self/comm', DAEMON_NAME));
  const ending = await keeper.run().catch(() => 'given up' as const);
  if (ending === 'given up') await nursery.giveUp();
  await new Promise((flushed) => process.stderr.write('', flushed));
  if (ending !== 'given up' && ending.signal) {
    process.removeAllListeners(ending.signal);
    process.kill(process.pid, ending.signal);
  }
  process.exit(ending === 'given up' ? EXIT_MOUNT_FAILED : (ending.status ?? EXIT_MOUNT_FAILED));
}
