// Puts together all that lies below a driver. The mount, the library and the model test each run this in an
// environment of their own. It loads no native code.
import { RemedyError } from '../../base/errors.ts';
import { PageCache, type PageCacheOptions } from '../../cache/page-cache.ts';
import { type ConnectOptions, connectSecurely, type SecureClient } from '../../client/connect.ts';
import { type Network, OtherServers } from '../../client/servers/other-servers.ts';
import { FUSE_NATIVE_LIMITS } from '../../fuse/driver.ts';
import { userNamespace } from '../../sys/process/user-namespace.ts';
import { readRules } from '../../vfs/advice/rule-file.ts';
import { type FileSystemParts, mountFileSystem } from '../../vfs/assembly.ts';
import type { Controls } from '../../vfs/control/reports.ts';
import type { FileSystem } from '../../vfs/file-system.ts';
import type { FileSystemSettings } from '../../vfs/settings.ts';
import type { MountOptions } from '../options/mount-options.ts';
import { type Identity, identityOf } from './identity.ts';
import { networkOf } from './paths.ts';
import type { ExportRequest, MountRequest } from './request.ts';

export interface Layers extends SecureClient {
  readonly cache: PageCache;
  readonly fileSystem: FileSystem;
}

export type Environment = Pick<ConnectOptions, 'paths' | 'hostname' | 'clock' | 'random' | 'log' | 'gather'> &
  Pick<PageCacheOptions, 'memory'> & { readonly identity?: Identity; readonly network?: Network } & Pick<
    FileSystemParts,
    'accounts'
  > &
  Pick<Controls, 'daemon'>;

type Request = ExportRequest & Partial<Pick<MountRequest, 'descriptor'>>;

export async function connectLayers(
  request: Request,
  environment: Environment,
  stop: AbortSignal,
): Promise<Layers> {
  const { source, options } = request;
  const { clock, random, log, memory, accounts } = environment;
  const { identity = identityOf(options) } = environment;
  const rules = options.adviceFile === undefined ? [] : await readRules(options.adviceFile);
  const network = environment.network ?? (await networkOf(request));
  const connecting: ConnectOptions = {
    ...environment,
    flavors: options.flavours,
    host: source.host,
    exportPath: source.exportPath,
    machine: identity.owner,
    ids: identity.ids,
    minorVersion: options.minorVersion,
    backchannel: options.backchannel,
    extensions: options.extensions,
    tag: options.tag,
    readOnly: options.readOnly,
    persistence: options.recovery,
    timeout: options.timeout,
    retrans: options.retransmissions,
    slots: options.slots,
    signal: stop,
  };
  const secured = await connectSecurely(connecting);
  const servers = new OtherServers(secured, connecting, network);
  const abort = (): void => void secured.client.abort();
  stop.addEventListener('abort', abort);
  try {
    const cache = new PageCache({ bytes: options.cacheSize, clock, log, memory });
    const settings = settingsOf(request, identity, secured.security);
    // A program whose calls are gathered says for itself what it wants at once.
    if (environment.gather) Object.assign(settings, { guessing: false });
    const fileSystem = await mountFileSystem({
      client: secured.client,
      servers,
      cache,
      settings,
      clock,
      random,
      log,
      accounts,
      rules,
      controls: {
        client: secured.client,
        daemon: environment.daemon,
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
  { privilegedPort = process.geteuid?.() === 0 && userNamespace() === undefined, transport }: MountOptions,
): unknown {
  if (!(error instanceof RemedyError) || error.code !== 'ENOENT' || privilegedPort || transport === 'rdma')
    return error;
  const remedy =
    'if it wants a privileged port (below 1024), mount as root without noresvport, or export it with "insecure"';
  return new RemedyError(error.code, error.message, remedy);
}

function settingsOf(
  { source, options, descriptor }: Request,
  { owner, ids, shared }: Identity,
  security: Layers['security'],
): FileSystemSettings {
  return {
    ...options,
    exportPath: source.exportPath,
    ownerUid: owner.uid,
    ids,
    shared: descriptor === undefined ? shared.own : shared.inherited,
    anonymous: security.flavor === 'none',
    // It turns true when a Kerberos export below the root is entered.
    get kerberos(): boolean {
      return security.kerberos;
    },
  };
}
