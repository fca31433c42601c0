// The life of one mount: wait for the server, mount, serve, unmount, flush, exit.

import { writeFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { systemClock as clock, sleep } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';
import { type Log, messageOf } from '../../base/log.ts';
import type { Mounted } from '../../fuse/driver.ts';
import { checkNewlyMounted } from '../../fuse/kernel/inherited.ts';
import { checkFuseDevice } from '../../fuse/mount-point.ts';
import type { KeeperLink } from '../../restart/keeper/link.ts';
import { likelyMounter } from '../../sys/fuse/mounter.ts';
import { deferOtherThreads } from '../../sys/process/scheduling.ts';
import { userNamespace } from '../../sys/process/user-namespace.ts';
import { readRules } from '../../vfs/advice/rule-file.ts';
import { retryTimeOf } from '../options/mount-options.ts';
import { DAEMON_NAME } from '../shutdown/daemons.ts';
import { EXIT_MOUNT_FAILED } from '../usage-error.ts';
import { mountingAlone, vacantMountPoint } from './claim.ts';
import { DaemonHost, type DaemonMode } from './daemon-host.ts';
import type { MountRequest } from './request.ts';
import { retrying } from './retry.ts';
import { type Journals, openJournal, takeOver } from './succession.ts';
import { tuneV8 } from './v8-settings.ts';
import { finishes, type WindingDown, windDown } from './wind-down.ts';
import { type Layers, type Wiring, wire } from './wiring.ts';

/** An attempt that a signal interrupts gets this long to end by itself, and so to leave no session. */
const ATTEMPT_GRACE = 1500;

export async function runDaemon(
  request: MountRequest,
  mode: DaemonMode,
  keeper?: KeeperLink,
): Promise<never> {
  const host = new DaemonHost(request, mode, keeper);
  let succeeded = false;
  try {
    succeeded = await live(request, host);
  } catch (error) {
    if (!(error instanceof AlreadyLogged)) host.log.error(messageOf(error));
  }
  await new Promise((resolve) => process.stderr.write('', resolve));
  await keeper?.tell({ kind: 'ended' });
  process.exit(succeeded ? 0 : EXIT_MOUNT_FAILED);
}

class AlreadyLogged extends Error {}

interface Serving {
  readonly path: string;
  readonly layers: Layers;
  /** Absent if the connection ended before this daemon began. */
  readonly mounted: Mounted | undefined;
}

function windingDown(
  { options }: MountRequest,
  { log, hurried }: DaemonHost,
  path: string,
  layers: Layers,
): WindingDown {
  return { ...layers, mountPoint: path, clock, log, linger: options.linger, hurried };
}

async function live(request: MountRequest, host: DaemonHost): Promise<boolean> {
  const { log, stop, keeper } = host;
  const { source, options } = request;
  host.openLogFile();
  const { path, layers, mounted } = await (keeper?.job.restarts
    ? succeed(request, host, keeper).catch((error: unknown) => crash(keeper, messageOf(error)))
    : mountAfresh(request, host));
  const moreOptions = options.mounter ? `mounter=${options.mounter}` : '';
  void keeper?.tell({ kind: 'serving', mountPoint: path, device: mounted?.deviceNumber ?? '', moreOptions });
  host.detach(path);
  host.notify('READY', `mounted ${source.text}`);
  log.info(`${keeper?.job.restarts ? 'took over the mount of' : 'mounted'} ${source.text} on ${path}`);
  tuneV8(clock);

  const fault = await Promise.race([mounted?.ended, aborted(stop), unexpectedFault(host)]);
  const ending = windingDown(request, host, path, layers);
  host.notifyStopping();
  if (stop.aborted) log.info(`unmounting ${path} on ${stop.reason}`);
  if (stop.aborted || fault !== undefined)
    await mounted?.unmount((mappedPages) => finishes(ending, mappedPages));
  const whole = await windDown(ending);
  log.info(`unmounted ${source.text} from ${path}`);
  return whole && fault === undefined;
}

async function prepare(request: MountRequest, { log, keeper }: DaemonHost): Promise<Wiring> {
  const wiring = await wire(request, log, keeper);
  // A working directory would keep its file system busy for as long as we run.
  process.chdir('/');
  // The name that `top` shows, and that a shutdown looks for. `process.title` would take the arguments out of `ps`.
  // Without /proc nobody can look for it either.
  attempt(() => writeFileSync('/proc/self/comm', DAEMON_NAME));
  // Before the mount, since the threads of libfuse do carry calls.
  deferOtherThreads();
  return wiring;
}

async function mountAfresh(request: MountRequest, host: DaemonHost): Promise<Serving> {
  const { log, stop, keeper } = host;
  const path = checkedMountPoint(request, log);
  const wiring = await prepare(request, host);
  const journals = keeper && takeOver(openJournal(keeper), keeper, request, log);
  const layers = await reachServer(request, host, path, wiring, journals);
  try {
    if (stop.aborted) throw interrupted(request, stop);
    const mount = (): Promise<Mounted> => wiring.mount(layers, path, journals);
    const mounted = await (request.descriptor === undefined
      ? mountingAlone(path, clock, log, mount)
      : mount());
    return { path, layers, mounted };
  } catch (error) {
    await windDown(windingDown(request, host, path, layers));
    throw error;
  }
}

/** Takes the mount over from another daemon. All that can fail comes first, while that one can still carry on. */
async function succeed(request: MountRequest, host: DaemonHost, keeper: KeeperLink): Promise<Serving> {
  const { log } = host;
  const { mountPoint: path, options } = request;
  const wiring = await prepare(request, host);
  const { adviceFile } = options;
  // After a crash nobody would answer a read of a file on the mount.
  const unreadable = adviceFile === undefined || (!keeper.job.planned && adviceFile.startsWith(`${path}/`));
  const rules = unreadable
    ? []
    : await readRules(adviceFile).catch((error: unknown) => {
        if (keeper.job.planned) throw error;
        log.warning(`going on without the rules of the advice file: ${messageOf(error)}`);
        return [];
      });
  const journal = openJournal(keeper);
  void keeper.tell({ kind: 'loaded' });
  const thawPredecessor = (error: unknown): never => {
    // The keeper has died, and may have left it stopped.
    const { predecessor } = keeper.job;
    if (predecessor) attempt(() => process.kill(predecessor, 'SIGCONT'));
    throw error;
  };
  await keeper.word('read').catch(thawPredecessor);
  journal.load();
  void keeper.tell({ kind: 'read' });
  const { stop } = await keeper.word('serve').catch(thawPredecessor);

  const journals = takeOver(journal, keeper, request, log);
  const layers = await wiring.connect(new AbortController().signal, journals, rules);
  const mounted = journals.requests.earlier && (await wiring.mount(layers, path, journals));
  if (stop !== undefined) host.requestStop(stop);
  return { path, layers, mounted };
}

/** Leaves the mount to a successor. No more of this daemon may run, and an exit would wait for threads in the kernel. */
function crash(keeper: KeeperLink, message: string): Promise<never> {
  void keeper.tell({ kind: 'fault', message });
  process.kill(process.pid, 'SIGKILL');
  return new Promise(() => {});
}

/** Fails before any wait for the server. For a descriptor, it also settles `mounter=`. */
function checkedMountPoint({ mountPoint, descriptor, options }: MountRequest, log: Log): string {
  if (descriptor === undefined) {
    const path = vacantMountPoint(mountPoint, log);
    checkFuseDevice();
    return path;
  }
  checkNewlyMounted(descriptor);
  if (options.mounter === undefined && userNamespace() !== undefined) {
    options.mounter = likelyMounter(descriptor);
    log.info(
      `${mountPoint} seems to be mounted ${options.mounter} this user namespace; if not, give -o mounter=`,
    );
  }
  return mountPoint;
}

async function reachServer(
  request: MountRequest,
  host: DaemonHost,
  path: string,
  wiring: Wiring,
  journals: Journals | undefined,
): Promise<Layers> {
  const { log, stop } = host;
  const { options } = request;
  const milliseconds = retryTimeOf(options);
  let said: string | undefined;
  const waiting = ({ message }: RemedyError): void => {
    const minutes = `${milliseconds / 60_000} min`;
    const how = options.background
      ? `in the background for ${minutes}`
      : `for ${minutes}; retry=0 gives up at once`;
    log.warning(`${message} (trying again ${how})`);
    host.notify(undefined, message);
    // A cause that was shown on the terminal is not shown a second time.
    if (options.background) host.detach(path);
    else said = message;
  };
  const givenUp = aborted(stop).then(async () => {
    await sleep(clock, ATTEMPT_GRACE);
    throw interrupted(request, stop);
  });
  try {
    return await Promise.race([
      retrying({ clock, milliseconds, stop, waiting }, () => wiring.connect(stop, journals)),
      givenUp,
    ]);
  } catch (error) {
    throw messageOf(error) === said && process.env.JOURNAL_STREAM === undefined ? new AlreadyLogged() : error;
  }
}

function interrupted({ source }: MountRequest, stop: AbortSignal): RemedyError {
  return new RemedyError(
    'EINTR',
    `mounting ${source.text} was cut short by ${stop.reason}`,
    'nothing is mounted',
  );
}

function aborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) =>
    signal.aborted ? resolve() : signal.addEventListener('abort', () => resolve()),
  );
}

/** After a fault in our own code no state can be trusted for long. If no successor comes, written data is worth a flush. */
function unexpectedFault({ log, keeper }: DaemonHost): Promise<Error> {
  return new Promise((resolve) => {
    process.on('uncaughtException', (error: Error) => {
      const place = error?.stack?.match(/^\s+(at .*)/m)?.[1] ?? 'at an unknown place';
      const cause = `internal error ${place}: ${messageOf(error)}`;
      if (keeper?.alive) void crash(keeper, `${cause}; please report this`);
      log.error(`${cause}; mount again, and please report this`);
      resolve(error ?? new Error());
    });
  });
}
