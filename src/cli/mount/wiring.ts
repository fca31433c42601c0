// The one place where the layers are put together.
import { randomBytes as random } from 'node:crypto';
import { hostname } from 'node:os';
import { machineCredential } from '../../base/credential.ts';
import { RemedyError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { PageCache } from '../../cache/page-cache.ts';
import { type ConnectOptions, connectSecurely, type SecureClient } from '../../client/connect.ts';
import { type Driver, FUSE_NATIVE_LIMITS, type Mounted, type MountFlag } from '../../fuse/driver.ts';
import { mountKernel } from '../../fuse/kernel/driver.ts';
import { BootClock } from '../../sys/process/boot-clock.ts';
import { mountFileSystem } from '../../vfs/assembly.ts';
import type { FileSystem } from '../../vfs/file-system.ts';
import type { FileSystemSettings } from '../../vfs/settings.ts';
import type { MountOptions } from '../options/mount-options.ts';
import { pathsOf } from './paths.ts';
import type { MountRequest } from './request.ts';

export interface Layers extends SecureClient {
  readonly cache: PageCache;
  readonly fileSystem: FileSystem;
}

export type Environment = Pick<ConnectOptions, 'paths' | 'hostname' | 'clock' | 'random' | 'log'>;

export interface Wiring {
  /** One try at all that lies below the driver. A failure leaves no session. */
  connect(stop: AbortSignal): Promise<Layers>;
  mount(layers: Layers, mountPoint: string): Promise<Mounted>;
}

const owner = machineCredential(process.geteuid?.() ?? 0, process.getegid?.() ?? 0, process.getgroups?.());

/** Loads all the code that the mount will run: afterwards the mount may cover it. */
export async function wire(request: MountRequest, log: Log): Promise<Wiring> {
  const { source, options } = request;
  const clock = new BootClock();
  const paths = await pathsOf(request);
  const driver: Driver =
    options.driver === 'kernel' ? mountKernel : (await import('../../fuse/native/driver.ts')).mountFuseNative;
  return {
    connect: (stop: AbortSignal): Promise<Layers> =>
      connectLayers(request, { paths, hostname: hostname(), clock, random, log }, stop),
    mount: ({ fileSystem }: Layers, mountPoint: string): Promise<Mounted> =>
      driver(fileSystem, {
        source: source.text,
        mountPoint,
        flags: flagsOf(options),
        allowOther: isShared(options),
        permissions: fileSystem.permissions,
        localLock: options.localLock,
        clock,
        log,
      }),
  };
}

/** All that lies below the driver. The model test runs this too, in an environment of its own. */
export async function connectLayers(
  request: MountRequest,
  environment: Environment,
  stop: AbortSignal,
): Promise<Layers> {
  const { source, options } = request;
  const { clock, random, log } = environment;
  const secured = await connectSecurely({
    ...environment,
    flavors: options.flavours,
    host: source.host,
    exportPath: source.exportPath,
    machine: owner,
    minorVersion: options.minorVersion,
    backchannel: options.backchannel,
    extensions: options.extensions,
    tag: options.tag,
    persistence: options.recovery,
    timeout: options.timeout,
    retrans: options.retransmissions,
    slots: options.slots,
    signal: stop,
  });
  const abort = (): void => void secured.client.abort();
  stop.addEventListener('abort', abort);
  try {
    const cache = new PageCache({ bytes: options.cacheSize, clock, log });
    const settings = settingsOf(request, secured.security);
    const fileSystem = await mountFileSystem({
      client: secured.client,
      cache,
      settings,
      clock,
      random,
      log,
      controls: {
        client: secured.client,
        security: secured.security,
        source: source.text,
        driver: options.driver,
        driverLimits: options.driver === 'kernel' ? [] : FUSE_NATIVE_LIMITS,
      },
    });
    return { ...secured, cache, fileSystem };
  } catch (error) {
    await secured.client.close();
    throw withPortAdvice(error, options);
  } finally {
    stop.removeEventListener('abort', abort);
  }
}

/** NFS-Ganesha hides a secure export from an ordinary port, so that it seems not to exist. */
function withPortAdvice(
  error: unknown,
  { privilegedPort = owner.uid === 0, transport }: MountOptions,
): unknown {
  if (!(error instanceof RemedyError) || error.code !== 'ENOENT' || privilegedPort || transport === 'rdma')
    return error;
  const remedy =
    'if it wants a privileged port (below 1024), mount as root without noresvport, or export it with "insecure"';
  return new RemedyError(error.code, error.message, remedy);
}

function settingsOf({ source, options }: MountRequest, security: Layers['security']): FileSystemSettings {
  return {
    ...options,
    exportPath: source.exportPath,
    ownerUid: owner.uid,
    shared: isShared(options),
    anonymous: security.flavor === 'none',
    // It turns true when a Kerberos export below the root is entered.
    get kerberos(): boolean {
      return security.kerberos;
    },
  };
}

/** fuse-native does not say who calls, so it cannot serve more than one user. */
function isShared({ driver }: MountOptions): boolean {
  return owner.uid === 0 && driver === 'kernel';
}

function flagsOf({ readOnly, suid, dev, exec, symfollow, sync }: MountOptions): MountFlag[] {
  const flags = { ro: readOnly, nosuid: !suid, nodev: !dev, noexec: !exec, nosymfollow: !symfollow, sync };
  return (Object.keys(flags) as (keyof typeof flags)[]).filter((flag) => flags[flag]);
}
