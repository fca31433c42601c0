// From the options to the connections that the client keeps.
import { type Clock, systemClock } from '../../base/clock.ts';
import type { ConnectOptions } from '../../client/connect.ts';
import { hostAndPort } from '../../rpc/network-errors.ts';
import { type TcpDialOptions, tcpDialer } from '../../rpc/stream/tcp.ts';
import type { Dialer } from '../../rpc/transport.ts';
import { portOf } from '../options/mount-options.ts';
import type { ExportRequest } from './request.ts';

/** The named server first. Each address comes `nconnect` times. */
export async function pathsOf(
  request: ExportRequest,
  clock: Clock = systemClock,
): Promise<ConnectOptions['paths']> {
  const { source, options } = request;
  const dialerOf = await transportOf(request);
  const privilegedPort = options.privilegedPort ?? 'if-permitted';
  return [{ host: source.host, port: undefined }, ...options.trunk].flatMap(
    ({ host, port = portOf(options) }) => {
      const dialer = dialerOf({ host, port, privilegedPort, family: options.family, clock });
      return Array.from({ length: options.connections }, () => ({ name: hostAndPort(host, port), dialer }));
    },
  );
}

/** TLS and RDMA are loaded only when asked for, which keeps the usual mount quick. */
async function transportOf({ source, options }: ExportRequest): Promise<(target: TcpDialOptions) => Dialer> {
  if (options.transport === 'rdma') return (await import('../../rpc/rdma/index.ts')).rdmaDialer;
  if (options.transportSecurity === 'none') return tcpDialer;
  const { tlsDialer } = await import('../../rpc/tls/tls.ts');
  // Every trunked address must prove to be the server that was named.
  const { ca: caFile, cert: certFile, key: keyFile, name: serverName = source.host } = options.tls;
  return (target) => tlsDialer({ ...target, caFile, certFile, keyFile, serverName });
}
