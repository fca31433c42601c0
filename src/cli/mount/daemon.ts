// The life of one mount: wait for the server, mount, serve, unmount, flush, exit.

import { writeFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { systemClock as clock, sleep } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';
import { type Log, messageOf } from '../../base/log.ts';
import type { Mounted } from '../../fuse/driver.ts';
import { checkNewlyMounted } from '../../fuse/kernel/inherited.ts';
import { checkFuseDevice } from '../../fuse/mount-point.ts';
import { likelyMounter } from '../../sys/fuse/mounter.ts';
import { deferOtherThreads } from '../../sys/process/scheduling.ts';
import { userNamespace } from '../../sys/process/user-namespace.ts';
import { retryTimeOf } from '../options/mount-options.ts';
import { DAEMON_NAME } from '../shutdown/daemons.ts';
import { EXIT_MOUNT_FAILED } from '../usage-error.ts';
import { mountingAlone, vacantMountPoint } from './claim.ts';
import { DaemonHost, type DaemonMode } from './daemon-host.ts';
import type { MountRequest } from './request.ts';
import { retrying } from './retry.ts';
import { tuneV8 } from './v8-settings.ts';
import { finishes, windDown } from './wind-down.ts';
import { type Layers, type Wiring, wire } from './wiring.ts';

/** An attempt that a signal interrupts gets this long to end by itself, and so to leave no session. */
const ATTEMPT_GRACE = 1500;

export async function runDaemon(request: MountRequest, mode: DaemonMode): Promise<never> {
  const host = new DaemonHost(request, mode);
  let succeeded = false;
  try {
    succeeded = await live(request, host);
  } catch (error) {
    if (!(error instanceof AlreadyLogged)) host.log.error(messageOf(error));
  }
  await new Promise((resolve) => process.stderr.write('', resolve));
  process.exit(succeeded ? 0 : EXIT_MOUNT_FAILED);
}

class AlreadyLogged extends Error {}

async function live(request: MountRequest, host: DaemonHost): Promise<boolean> {
  const { log, stop } = host;
  const { source, options } = request;
  host.openLogFile();
  const path = checkedMountPoint(request, log);
  const wiring = await wire(request, log);
  // A working directory would keep its file system busy for as long as we run.
  process.chdir('/');
  // The name that `top` shows, and that a shutdown looks for. `process.title` would take the arguments out of `ps`.
  // Without /proc nobody can look for it either.
  attempt(() => writeFileSync('/proc/self/comm', DAEMON_NAME));
  // Before the mount, since the threads of libfuse do carry calls.
  deferOtherThreads();

  const layers = await reachServer(request, host, path, wiring);
  const ending = { ...layers, mountPoint: path, clock, log, linger: options.linger, hurried: host.hurried };
  let mounted: Mounted;
  try {
    if (stop.aborted) throw interrupted(request, stop);
    const mount = (): Promise<Mounted> => wiring.mount(layers, path);
    mounted = await (request.descriptor === undefined ? mountingAlone(path, clock, log, mount) : mount());
  } catch (error) {
    await windDown(ending);
    throw error;
  }
  host.detach(path);
  host.notify('READY', `mounted ${source.text}`);
  log.info(`mounted ${source.text} on ${path}`);
  tuneV8(clock);

  const fault = await Promise.race([mounted.ended, aborted(stop), unexpectedFault(host)]);
  host.notifyStopping();
  if (stop.aborted) log.info(`unmounting ${path} on ${stop.reason}`);
  if (stop.aborted || fault !== undefined)
    await mounted.unmount((mappedPages) => finishes(ending, mappedPages));
  const whole = await windDown(ending);
  log.info(`unmounted ${source.text} from ${path}`);
  return whole && fault === undefined;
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
      retrying({ clock, milliseconds, stop, waiting }, () => wiring.connect(stop)),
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

/** After a fault in our own code no state can be trusted for long, but written data is worth a flush. */
function unexpectedFault({ log }: DaemonHost): Promise<Error> {
  return new Promise((resolve) => {
    process.on('uncaughtException', (error: Error) => {
      const place = error?.stack?.match(/^\s+(at .*)/m)?.[1] ?? 'at an unknown place';
      log.error(`internal error ${place}: ${messageOf(error)}; mount again, and please report this`);
      resolve(error ?? new Error());
    });
  });
}
