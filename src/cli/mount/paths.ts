// From the options to the connections that the client keeps.
import { isIP } from 'node:net';
import { type Clock, systemClock } from '../../base/clock.ts';
import { hasErrno } from '../../base/errors.ts';
import type { ConnectOptions } from '../../client/connect.ts';
import type { Network } from '../../client/servers/other-servers.ts';
import { hostAndPort } from '../../rpc/network-errors.ts';
import { type TcpDialOptions, tcpDialer } from '../../rpc/stream/tcp.ts';
import type { Dialer } from '../../rpc/transport.ts';
import { portOf } from '../options/mount-options.ts';
import type { ExportRequest } from './request.ts';

/** The named server first. Each address comes `nconnect` times. */
export async function pathsOf(
  request: ExportRequest,
  clock: Clock = systemClock,
  write?: TcpDialOptions['write'],
): Promise<ConnectOptions['paths']> {
  const { source, options } = request;
  const dialerOf = await transportOf(request);
  const privilegedPort = options.privilegedPort ?? 'if-permitted';
  return [{ host: source.host, port: undefined }, ...options.trunk].flatMap(
    ({ host, port = portOf(options) }) => {
      const dialer = dialerOf({ host, port, privilegedPort, family: options.family, clock, write });
      return Array.from({ length: options.connections }, () => ({ name: hostAndPort(host, port), dialer }));
    },
  );
}

/** For the servers that the named one tells of. */
export async function networkOf(request: ExportRequest, clock: Clock = systemClock): Promise<Network> {
  const { options } = request;
  const dialerOf = await transportOf(request);
  const { privilegedPort = 'if-permitted', family, connections } = options;
  return {
    transports: options.transport === 'rdma' ? ['rdma', 'tcp'] : ['tcp'],
    port: portOf(options),
    connections,
    dialer({ host, port = portOf(options), transport = options.transport }): Dialer {
      const target: TcpDialOptions = { host, port, privilegedPort, family, clock };
      if (options.transportSecurity === 'none')
        return transport === options.transport ? dialerOf(target) : tcpDialer(target);
      // Its certificate may be for the name that the mount trusts, or for the one that this server gave.
      const names = isIP(host) ? [undefined, host] : [host, undefined];
      const [likely, other] = names.map((name) => dialerOf(target, name)) as [Dialer, Dialer];
      return (listener) =>
        likely(listener).catch((error: unknown) =>
          hasErrno(error, 'EACCES')
            ? other(listener).catch(() => Promise.reject(error))
            : Promise.reject(error),
        );
    },
  };
}

type DialerOf = (target: TcpDialOptions, tlsName?: string) => Dialer;

/** TLS and RDMA are loaded only when asked for, which keeps the usual mount quick. */
async function transportOf({ source, options }: ExportRequest): Promise<DialerOf> {
  if (options.transport === 'rdma') return (await import('../../rpc/rdma/index.ts')).rdmaDialer;
  if (options.transportSecurity === 'none') return tcpDialer;
  const { tlsDialer } = await import('../../rpc/tls/tls.ts');
  // Every trunked address must prove to be the server that was named.
  const { ca: caFile, cert: certFile, key: keyFile, name: serverName = source.host } = options.tls;
  return (target, tlsName = serverName) =>
    tlsDialer({ ...target, caFile, certFile, keyFile, serverName: tlsName });
}
