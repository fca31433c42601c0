// Runs the reference server until a signal ends it.
import { createHash } from 'node:crypto';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { oneLine } from '../../base/byte-string.ts';
import { hostAndPort } from '../../rpc/network-errors.ts';
import { listenRdma } from '../../rpc/rdma/index.ts';
import type { TcpListenOptions } from '../../rpc/stream/tcp.ts';
import type { Personality, QuirkName } from '../../server/quirks/catalogue.ts';
import { exportedDirectory, startServer } from '../../server/server.ts';
import { streamLog } from '../stream-log.ts';
import { UsageError } from '../usage-error.ts';
import { listenForControl } from './control.ts';
import { type DataServerFlags, listenAsDataServers, stripingOf } from './data-servers.ts';

export interface ServeFlags extends DataServerFlags {
  readonly control?: string;
  readonly port: number;
  readonly listen: string;
  readonly readOnly?: boolean;
  readonly rootSquash: boolean;
  readonly lease: number;
  readonly delegations: boolean;
  readonly persist?: boolean;
  readonly like?: Personality;
  readonly quirk?: readonly QuirkName[];
  readonly state?: string;
  readonly rdma?: number;
  readonly tlsCert?: string;
  readonly tlsKey?: string;
  readonly tlsClientCa?: string;
  readonly tlsOptional?: boolean;
  readonly verbose?: boolean;
}

/** One directory for each export, under systemd's StateDirectory= or the XDG state home. */
function defaultStateDirectory(exported: string): string {
  const { STATE_DIRECTORY, XDG_STATE_HOME = '' } = process.env;
  const home = isAbsolute(XDG_STATE_HOME) ? XDG_STATE_HOME : join(homedir(), '.local/state');
  const name = createHash('sha256').update(exported).digest('hex').slice(0, 16);
  return join(STATE_DIRECTORY?.split(':')[0] || join(home, 'nfs41-serve'), name);
}

function tlsOf({ tlsCert, tlsKey, tlsClientCa, tlsOptional, rdma }: ServeFlags): TcpListenOptions['tls'] {
  if ([tlsCert, tlsKey, tlsClientCa, tlsOptional].every((flag) => flag === undefined)) return undefined;
  if (!tlsCert || !tlsKey)
    throw new UsageError('TLS needs a certificate and its key', 'give --tls-cert and --tls-key');
  if (rdma !== undefined && !tlsOptional) {
    throw new UsageError(
      'RDMA carries no TLS, so --rdma would let clear text in',
      'drop it, or add --tls-optional',
    );
  }
  return { certFile: tlsCert, keyFile: tlsKey, clientCaFile: tlsClientCa, required: !tlsOptional };
}

export async function serve(given: string, flags: ServeFlags): Promise<void> {
  const tls = tlsOf(flags);
  const address = flags.listen.replace(/^\[(.*)\]$/, '$1');
  // Node would take an empty address to mean every interface.
  if (address === '') throw new UsageError('--listen has no address', 'give one, such as 127.0.0.1');
  if (flags.state === '') throw new UsageError('--state has no directory', 'name one outside the export');
  const directory = exportedDirectory(given);
  const stopped = new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, resolve);
  });
  const log = streamLog('nfs41-serve', flags.verbose ? 'debug' : 'info');
  const server = await startServer({
    directory,
    stateDirectory: flags.state ?? defaultStateDirectory(directory),
    readOnly: flags.readOnly,
    rootSquash: flags.rootSquash,
    leaseSeconds: flags.lease,
    delegations: flags.delegations,
    persist: flags.persist,
    like: flags.like,
    quirks: flags.quirk,
    striping: stripingOf(flags),
    log,
  });
  let closeControl: (() => void) | undefined;
  try {
    if (flags.control !== undefined) closeControl = await listenForControl(flags.control, server);
    await listenAsDataServers(server.dataServers, flags, { address, tls });
    // RDMA comes first, so that both are ready once the TCP port answers.
    const rdmaPort =
      flags.rdma === undefined
        ? undefined
        : server.adopt(
            await listenRdma({ address, port: flags.rdma, onRefusal: log.warning }, server.acceptor),
          );
    const port = await server.listen({ address, port: flags.port, tls });
    const where = hostAndPort(address, port);
    const alsoRdma = rdmaPort === undefined ? '' : `, and RDMA port ${rdmaPort}`;
    process.stdout.write(`${oneLine(`serving ${directory} on ${where}${alsoRdma}`)}\n`);
    for (const [index, { endpoints }] of server.dataServers.entries()) {
      const all = endpoints.map((one) => hostAndPort(one.address, one.port));
      process.stdout.write(`data server ${index} on ${all.join(', ')}\n`);
    }
    await stopped;
  } finally {
    closeControl?.();
    await server.close();
  }
}
