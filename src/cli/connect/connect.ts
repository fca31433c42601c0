// Puts the library together: the mount's layers, without native code, under src/library in place of a FUSE driver.
import { randomBytes as random } from 'node:crypto';
import { hostname } from 'node:os';
import { setImmediate as gather } from 'node:timers';
import { oneLine } from '../../base/byte-string.ts';
import type { Log } from '../../base/log.ts';
import type { ConnectionStats, ConnectOptions, Nfs } from '../../library/api.ts';
import { optionsOf, timeoutOf } from '../../library/arguments.ts';
import { Connection } from '../../library/connection.ts';
import { systemError, wrongType } from '../../library/errors.ts';
import { nfsOf } from '../../library/nfs.ts';
import { View } from '../../library/view.ts';
import { Waiting } from '../../library/waiting.ts';
import { connectLayers, type Layers } from '../mount/layers.ts';
import { networkOf, pathsOf } from '../mount/paths.ts';
import { type ExportRequest, parseExport } from '../mount/request.ts';
import { GuestClock } from './guest-clock.ts';
import { identities } from './identities.ts';

/** Where a mount's defaults do not suit a guest in another's process. The program's options come later, and win. */
const USUAL_OPTIONS = 'cachesize=64M,lookupcache=positive';
/** As on a soft mount, and so longer than a server's restart and grace period. */
const USUAL_TIMEOUT = 180_000;

export async function connectExport(source: unknown, given: ConnectOptions): Promise<Nfs> {
  const settings = optionsOf(given);
  const { options = '' } = settings;
  if (typeof source !== 'string' && !(source instanceof URL))
    throw wrongType('source', 'a string or a URL', source);
  if (typeof given === 'string') throw wrongType('options', "an object, such as { options: 'ro' }", given);
  if (typeof options !== 'string') throw wrongType('options.options', 'a string', options);
  try {
    return await connectRequest(parseConnection(`${source}`, options), settings);
  } catch (error) {
    throw systemError(error, { syscall: 'connect', path: `${source}` });
  }
}

export function parseConnection(source: string, options: string): ExportRequest {
  return parseExport(source, `${USUAL_OPTIONS},${options}`);
}

export async function connectRequest(request: ExportRequest, settings: ConnectOptions): Promise<Nfs> {
  // There is no kernel to check them.
  request.options.permissions = 'server';
  const { identity, user, ticketHolder } = identities(request.options, settings);
  const timeout = timeoutOf(settings.timeout ?? USUAL_TIMEOUT);
  const log = logOf(settings);
  for (const warning of request.warnings) log.warning(warning);
  // The only timers on `dialClock` are the deadlines of connection attempts, so expiring it closes their sockets.
  const [clock, dialClock] = [new GuestClock(), new GuestClock()];
  const stopClocks = (): void => {
    dialClock.expire();
    clock.stop();
  };
  const waiting = new Waiting(clock, settings, timeout);
  const connecting = Promise.all([pathsOf(request, dialClock), networkOf(request, dialClock)]).then(
    ([paths, network]) => {
      // Over RDMA a message places only one piece of data directly.
      const merging = request.options.transport === 'tcp' && { gather };
      return connectLayers(
        request,
        { paths, network, hostname: hostname(), clock, random, log, identity, ...merging },
        waiting.signal,
      );
    },
  );
  const layers = await waiting.for(connecting).catch(async (error: unknown) => {
    await connecting.then(disconnect).catch(() => {});
    stopClocks();
    throw error;
  });
  const connection = new Connection({
    fileSystem: layers.fileSystem,
    clock,
    timeout,
    followsLinks: request.options.symfollow,
    meter: { capacity: request.options.cacheSize, written: () => bytesWritten(layers) },
    stats: () => statsOf(layers),
    disconnect: () => disconnect(layers).finally(stopClocks),
  });
  return nfsOf(new View(connection, layers.security.kerberos ? ticketHolder : user));
}

function logOf({ log }: ConnectOptions): Log {
  if (log !== undefined && typeof log !== 'function') throw wrongType('log', 'a function', log);
  // Later, so that what the program's function throws cannot break a recovery.
  const at = (level: 'error' | 'warning' | 'info') => (line: string) => {
    if (log) queueMicrotask(() => log(level, oneLine(line)));
  };
  return { error: at('error'), warning: at('warning'), info: at('info') };
}

function disconnect({ client, endHelpers }: Layers): Promise<void> {
  return client.abort().finally(endHelpers);
}

function bytesWritten({ client }: Layers): number {
  const { WRITE, WRITE_WITH_ADVICE } = client.stats().operations;
  return (WRITE?.bytes ?? 0) + (WRITE_WITH_ADVICE?.bytes ?? 0);
}

function statsOf(layers: Layers): ConnectionStats {
  const {
    calls,
    bytesSent,
    bytesReceived,
    retransmissions,
    reconnects,
    delays,
    operations,
    servers = [],
  } = layers.client.stats();
  const { hits, misses, cachedBytes, dirtyBytes } = layers.cache.stats();
  const rows = Object.entries(operations).map(([name, { count, bytes, errors }]) => [
    name,
    { count, bytes, errors },
  ]);
  return {
    calls,
    bytesSent,
    bytesReceived,
    retransmissions,
    reconnects,
    delays,
    operations: Object.fromEntries(rows),
    servers,
    cache: { hits, misses, cachedBytes, dirtyBytes },
  };
}
