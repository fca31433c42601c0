// Puts together all that lies below a driver. The mount, the library and the model test each run this in an
// environment of their own. It loads no native code.

import { RemedyError } from '../../base/errors.ts';
import { PageCache, type PageCacheOptions } from '../../cache/page-cache.ts';
import {
  type ConnectOptions,
  connectSecurely,
  EVERY_FLAVOR,
  resumeSecurely,
  type SecureClient,
} from '../../client/connect.ts';
import { type Network, OtherServers } from '../../client/servers/other-servers.ts';
import { FUSE_NATIVE_LIMITS } from '../../fuse/driver.ts';
import type { MountJournal } from '../../restart/mount-journal.ts';
import { userNamespace } from '../../sys/process/user-namespace.ts';
import { readRules } from '../../vfs/advice/rule-file.ts';
import { type FileSystemParts, mountFileSystem } from '../../vfs/assembly.ts';
import type { Controls } from '../../vfs/control/reports.ts';
import type { FileSystem } from '../../vfs/file-system.ts';
import type { Location } from '../../vfs/server/locations.ts';
import { follow, locationText, placeText, Referred, type ServerPlace } from '../../vfs/server/locations.ts';
import type { FileSystemSettings } from '../../vfs/settings.ts';
import { type MountOptions, portOf } from '../options/mount-options.ts';
import { type Identity, identityOf } from './identity.ts';
import { networkOf } from './paths.ts';
import type { ExportRequest, MountRequest } from './request.ts';

export interface Layers extends SecureClient {
  readonly cache: PageCache;
  readonly fileSystem: FileSystem;
  /** On the server that `client` is connected to, which a referral may have named. */
  readonly exportPath: FileSystemSettings['exportPath'];
}

export type Environment = Pick<ConnectOptions, 'paths' | 'hostname' | 'clock' | 'random' | 'log' | 'gather'> &
  Pick<PageCacheOptions, 'memory'> & {
    readonly identity?: Identity;
    readonly network?: Network;
    readonly journal?: MountJournal | undefined;
  } & Pick<FileSystemParts, 'accounts' | 'rules'> &
  Pick<Controls, 'daemon'>;

type Request = ExportRequest & Partial<Pick<MountRequest, 'descriptor'>>;

/** The export is a referral. */
class ExportReferred extends Referred {
  /** Those that the next server may use: without `sec=`, none that is weaker than this one needed. */
  flavours: MountOptions['flavours'];
}

/** If the export is a referral, it is the target that is mounted. */
export async function connectLayers(
  request: Request,
  environment: Environment,
  stop: AbortSignal,
): Promise<Layers> {
  const network = environment.network ?? (await networkOf(request));
  const { journal } = environment;
  const target = journal?.earlier?.target;
  let { flavours } = target ?? request.options;
  const attempt = (at: Request, paths: Environment['paths']): Promise<Layers> =>
    connectServer(at, { ...environment, network, paths }, stop).catch((error: unknown) => {
      if (error instanceof ExportReferred) flavours ??= error.flavours;
      throw error;
    });
  const attemptAt = (location: Location): Promise<Layers> => {
    const { host, port, transport, path: exportPath } = location;
    const path = { name: placeText(location), dialer: network.dialer(location) };
    const source = { ...request.source, host, port, exportPath };
    const options = { ...request.options, port, transport, flavours, trunk: [] };
    if (journal) journal.target = { location, flavours };
    return attempt({ ...request, source, options }, Array(network.connections).fill(path));
  };
  if (target) return attemptAt(target.location);
  if (journal) journal.target = undefined;
  try {
    return await attempt(request, environment.paths);
  } catch (error) {
    if (!(error instanceof Referred)) throw error;
    return follow(request.source.text, error, placeOf(request), network, async (location) => {
      const layers = await attemptAt(location);
      environment.log.info(`followed the referral ${request.source.text} to ${locationText(location)}`);
      return layers;
    });
  }
}

function placeOf({ source, options }: Request): ServerPlace {
  return { host: source.host, port: portOf(options), transport: options.transport };
}

async function connectServer(
  request: Request,
  environment: Environment & { readonly network: Network },
  stop: AbortSignal,
): Promise<Layers> {
  const { source, options } = request;
  const { clock, random, log, accounts, journal } = environment;
  const memory = environment.memory && { ...environment.memory, journal: journal?.data };
  const { identity = identityOf(options) } = environment;
  const rules =
    environment.rules ?? (options.adviceFile === undefined ? [] : await readRules(options.adviceFile));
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
    pnfs: options.pnfs,
    tag: options.tag,
    readOnly: options.readOnly,
    persistence: options.recovery,
    timeout: options.timeout,
    retrans: options.retransmissions,
    slots: options.slots,
    signal: stop,
    journal: journal?.client(),
  };
  const secured = resumeSecurely(connecting) ?? (await connectSecurely(connecting));
  const servers = new OtherServers(secured, connecting, environment.network);
  const abort = (): void => void secured.client.abort();
  stop.addEventListener('abort', abort);
  try {
    const cache = new PageCache({ bytes: options.cacheSize, clock, log, memory });
    const settings = settingsOf(request, identity, secured.security, servers);
    // A program whose calls are gathered says for itself what it wants at once.
    if (environment.gather) Object.assign(settings, { guessing: false });
    const fileSystem = await mountFileSystem({
      client: secured.client,
      place: placeOf(request),
      servers,
      cache,
      settings,
      clock,
      random,
      log,
      accounts,
      rules,
      journal,
      controls: {
        client: secured.client,
        daemon: environment.daemon,
        security: secured.security,
        source: source.text,
        driver: options.driver,
        driverLimits: options.driver === 'kernel' ? [] : FUSE_NATIVE_LIMITS,
      },
    });
    return { ...secured, cache, fileSystem, exportPath: source.exportPath };
  } catch (error) {
    // A successor that fails must leave the mount's state to the next one.
    if (journal?.earlier) throw error;
    await secured.client.close();
    if (!(error instanceof Referred)) throw withPortAdvice(error, options);
    const weakest = secured.security.kerberos ? EVERY_FLAVOR.indexOf('krb5') : Infinity;
    const end = Math.min(EVERY_FLAVOR.indexOf(secured.security.flavor), weakest) + 1;
    throw Object.assign(new ExportReferred(error.locations, error.rest), {
      flavours: EVERY_FLAVOR.slice(0, end),
    });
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
  servers: OtherServers,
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
      return security.kerberos || servers.kerberos;
    },
  };
}
