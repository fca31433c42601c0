// Gets a connected socket: the name's addresses in turn, from a privileged port if asked.
import { lookup } from 'node:dns/promises';
import { connect, isIP, type OnReadOpts, type Socket } from 'node:net';
import { type Clock, systemClock } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';
import { codeOf, connectFailure, hostAndPort, resolveFailure } from '../network-errors.ts';

/** The addresses of a name, best first. */
export type Resolver = (host: string) => Promise<readonly string[]>;

export interface TcpTarget {
  /** A name or an address, without brackets. */
  readonly host: string;
  readonly port: number;
  /** Whether to connect from a port below 1024, which `secure` exports ask for. */
  readonly privilegedPort?: boolean | 'if-permitted' | undefined;
  /** Use only addresses of this IP version. */
  readonly family?: 4 | 6 | undefined;
  readonly resolve?: Resolver | undefined;
  /** Milliseconds for each address. */
  readonly connectTimeout?: number | undefined;
  readonly clock?: Clock | undefined;
}

export const CONNECT_TIMEOUT = 10_000;
/** The kernel client's range (sunrpc.min_resvport and max_resvport). */
const LOWEST_PORT = 665;
const PORT_COUNT = 1024 - LOWEST_PORT;
/** Goes round, because a port that was just closed cannot reach the same server for a while. */
let portTurn = process.pid;

const systemResolver: Resolver = async (host: string): Promise<string[]> =>
  (await lookup(host, { all: true })).map(({ address }) => address);

export async function openSocket(target: TcpTarget, onread?: OnReadOpts): Promise<Socket> {
  let failure: RemedyError | undefined;
  for (const address of await addressesOf(target)) {
    try {
      return await (target.privilegedPort ? connectPrivileged : connectFrom)(target, address, onread);
    } catch (error) {
      // One address that may yet come up makes the whole attempt worth repeating.
      if (!failure?.transient) failure = connectFailure(hostAndPort(target.host, target.port), error);
    }
  }
  throw (
    failure ??
    new RemedyError(
      'EHOSTUNREACH',
      `${target.host} has no IP${target.family ? `v${target.family}` : ''} address`,
      'check the name and the option proto=',
    )
  );
}

export async function addressesOf(target: Omit<TcpTarget, 'port'>): Promise<string[]> {
  const { host, family, resolve = systemResolver } = target;
  try {
    const addresses = isIP(host) ? [host] : await resolve(host);
    return addresses.filter((address) => !family || isIP(address) === family);
  } catch (error) {
    throw resolveFailure(host, error);
  }
}

async function connectPrivileged(target: TcpTarget, address: string, onread?: OnReadOpts): Promise<Socket> {
  let failure = new RemedyError(
    'EADDRINUSE',
    'every source port below 1024 is in use',
    'wait a minute, or mount with noresvport',
    { transient: true },
  );
  for (let tries = 0; tries < PORT_COUNT; tries++) {
    try {
      return await connectFrom(target, address, onread, LOWEST_PORT + (portTurn++ % PORT_COUNT));
    } catch (error) {
      const code = codeOf(error);
      if (code === 'EADDRINUSE' || code === 'EADDRNOTAVAIL') continue;
      if (code !== 'EACCES' || (error as NodeJS.ErrnoException).syscall !== 'bind') throw error;
      failure = new RemedyError(
        'EACCES',
        'a source port below 1024 needs root',
        'mount as root, or with noresvport from an export that is marked insecure',
      );
      break;
    }
  }
  if (target.privilegedPort === 'if-permitted') return connectFrom(target, address, onread);
  throw failure;
}

function connectFrom(
  target: TcpTarget,
  host: string,
  onread?: OnReadOpts,
  localPort?: number,
): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const socket = connect({ host, port: target.port, localPort, onread });
    const timer = (target.clock ?? systemClock).after(target.connectTimeout ?? CONNECT_TIMEOUT, () =>
      socket.destroy(Object.assign(new Error('timed out'), { code: 'ETIMEDOUT' })),
    );
    socket.on('error', (error: Error) => {
      timer.cancel();
      reject(error);
    });
    socket.once('connect', () => {
      timer.cancel();
      // With nobody on a local port, TCP can connect a socket to itself.
      if (socket.localPort !== target.port || socket.localAddress !== socket.remoteAddress) resolve(socket);
      else socket.destroy(Object.assign(new Error('connected to itself'), { code: 'ECONNREFUSED' }));
    });
  });
}
