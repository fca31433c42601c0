// The keeper's process. In the foreground it stands for the mount to a terminal or to systemd.

import { type StdioOptions, spawn } from 'node:child_process';
import { closeSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../../base/attempt.ts';
import { oneLine } from '../../base/byte-string.ts';
import { systemClock as clock } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';
import { messageOf, silentLog } from '../../base/log.ts';
import { removeMounts } from '../../fuse/mount-point.ts';
import { unflushedPaths } from '../../restart/facts/losses.ts';
import { Journal } from '../../restart/journal/journal.ts';
import { Child, parentDaemon } from '../../restart/keeper/child.ts';
import { Keeper, type Nursery, type Succession } from '../../restart/keeper/keeper.ts';
import {
  type FromDaemon,
  type Holdings,
  JOB_VARIABLE,
  type Job,
  KEEPER_VERSION,
} from '../../restart/keeper/messages.ts';
import { shelvesOf } from '../../restart/keeper/shelf.ts';
import { refuseRequests } from '../../restart/last-replies.ts';
import { shedCode } from '../../sys/process/resident-code.ts';
import { SharedMemory } from '../../sys/process/shared-memory.ts';
import { sendDatagram } from '../../sys/sockets/unix-datagram.ts';
import { parseOptions } from '../options/parse.ts';
import { withAbsolutePaths } from '../options/remount.ts';
import { DAEMON_NAME } from '../shutdown/daemons.ts';
import { LevelledLog, type LogWriter, standardErrorWriter } from '../stream-log.ts';
import { EXIT_MOUNT_FAILED } from '../usage-error.ts';
import { fileWriter, openLog, syslogWriter } from './daemon-log.ts';
import { type Adoption, createHoldings, DAEMON, isBelow, passOn } from './holdings.ts';
import type { MountRequest } from './request.ts';
import { watchStopSignals } from './stop-signals.ts';

/** The second is for what V8 touches as it tidies up after the start. */
const SHED_AFTER = [50, 15_000];

interface Settings {
  readonly optionText: string;
  readonly logFile: { readonly path: string; readonly descriptor: number } | undefined;
}

class KeeperProcess implements Nursery {
  readonly log: LevelledLog;
  private readonly request: MountRequest;
  private readonly foreground: boolean;
  private readonly holdings: Holdings;
  private settings: Settings;
  private proposed: Settings;
  private mountPoint: string;
  private device: string | undefined = undefined;

  constructor(request: MountRequest, holdings: Holdings, foreground: boolean) {
    const { optionText, options, mountPoint } = request;
    this.request = request;
    this.foreground = foreground;
    this.holdings = holdings;
    this.mountPoint = mountPoint;
    const path = options.logFile;
    const logFile = path === undefined ? undefined : { path, descriptor: holdings.logFile as number };
    this.settings = this.proposed = { optionText: withAbsolutePaths(optionText), logFile };
    const standardError = standardErrorWriter('nfs41-mount');
    const write: LogWriter = (level, line) => {
      const file = this.settings.logFile;
      if (file) fileWriter(file.descriptor)(level, line);
      if (foreground) standardError(level, line);
      else if (!file) syslogWriter(oneLine(this.mountPoint))(level, line);
    };
    this.log = new LevelledLog('warning', write);
    process.stderr.on('error', () => {});
  }

  start(succession: Succession, listener: (message: FromDaemon) => void, optionText?: string): Child {
    const { source, descriptor, verbose } = this.request;
    const first = this.device === undefined;
    const { logFile, optionText: text } = this.propose(optionText);
    const stdio: StdioOptions = [first ? 'inherit' : 'ignore', 'inherit', 'inherit'];
    if (first && descriptor !== undefined)
      stdio.push(...Array(descriptor - stdio.length).fill('ignore'), descriptor);
    const job: Job = {
      version: KEEPER_VERSION,
      ...passOn(stdio, { ...this.holdings, logFile: logFile?.descriptor }),
      foreground: this.foreground,
      ...succession,
    };
    const words = [DAEMON, source.text, this.mountPoint, text, ...(verbose ? ['-v'] : [])];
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
      journal = new Journal(new SharedMemory(this.holdings.journal));
      journal.load();
      for (const path of unflushedPaths(journal))
        log.error(
          `could not flush ${join(mountPoint, path)}; its latest writes are not on the server, so write it again`,
        );
    } catch (error) {
      log.error(`unflushed data may be lost, and its files cannot be named: ${messageOf(error)}`);
    }
    const connection = shelvesOf(this.holdings.shelves).device.copy();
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

export async function runInForeground(request: MountRequest): Promise<never> {
  const holdings = createHoldings(request);
  return holdings
    ? keepMount(request, holdings)
    : (await import('./daemon.ts')).runDaemon(request, 'foreground');
}

export async function keepMount(
  request: MountRequest,
  holdings: Holdings,
  adoption?: Adoption,
): Promise<never> {
  const nursery = new KeeperProcess(request, holdings, adoption === undefined);
  const adopted =
    adoption &&
    ((listener: (message: FromDaemon) => void): Child => {
      const daemon = new Child(parentDaemon(adoption.pid), listener);
      daemon.said.add('serving');
      nursery.hear(adoption.serving);
      return daemon;
    });
  const keeper = new Keeper(nursery, adopted);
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
