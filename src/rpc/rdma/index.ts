// RPC over RDMA, for the side that connects and the side that listens.
import { systemClock } from '../../base/clock.ts';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { openVerbs } from '../../sys/rdma/connection-manager.ts';
import type { ConnectRequest, SocketAddress, Verbs } from '../../sys/rdma/verbs.ts';
import { codeOf, connectFailure, hostAndPort, listenFailure, resolveFailure } from '../network-errors.ts';
import { addressesOf, CONNECT_TIMEOUT, type TcpTarget } from '../stream/tcp-socket.ts';
import type { Acceptor, Connection, ConnectionListener, Dialer, Listening } from '../transport.ts';
import { RdmaConnection } from './connection.ts';
import { DEPTHS, RdmaLink } from './link.ts';
import { LockedMemory } from './locked-memory.ts';
import { agreeThresholds, encodePrivateData } from './private-data.ts';

export interface RdmaDialOptions extends Omit<TcpTarget, 'privilegedPort'> {
  /** By default the machine's own, whose libraries are loaded at the first dial. */
  readonly verbs?: Verbs | undefined;
}

export interface RdmaListenOptions extends SocketAddress {
  readonly verbs?: Verbs | undefined;
  /** Hears why a peer was turned away. */
  readonly onRefusal?: ((line: string) => void) | undefined;
}

interface RdmaDevice {
  readonly verbs: Verbs;
  readonly memory: LockedMemory;
}

let systemVerbs: Verbs | undefined;
/** The limit on locked memory is the process's, so all its dialers and listeners share one account. */
const accounts: WeakMap<Verbs, LockedMemory> = new WeakMap();

function deviceFor(given: Verbs | undefined): RdmaDevice {
  if (!given) systemVerbs ??= openVerbs();
  const verbs = given ?? (systemVerbs as Verbs);
  const memory = accounts.get(verbs) ?? new LockedMemory(verbs.lockedMemoryLimit, verbs.pageSize);
  accounts.set(verbs, memory);
  return { verbs, memory };
}

async function usableAddresses(target: Omit<TcpTarget, 'port'>): Promise<string[]> {
  const { host, family } = target;
  const usable = await addressesOf(target);
  if (usable.length > 0) return usable;
  throw resolveFailure(host, new Error(`no IP${family ? `v${family}` : ''} address`));
}

function dialFailure(where: string, error: unknown): RemedyError {
  if (error instanceof RemedyError) return error;
  const code = codeOf(error);
  if (code === 'ECONNREFUSED') {
    const remedy =
      'check that the server listens for RDMA on that port (rdma=y in nfs.conf), or use proto=tcp';
    return new RemedyError(code, `${where} refused the RDMA connection`, remedy, { transient: true });
  }
  if (code === 'ENODEV' || code === 'EADDRNOTAVAIL') {
    const remedy = 'give the server\'s address on a network that "rdma link" lists, or use proto=tcp';
    return new RemedyError(code, `no RDMA device leads to ${where}`, remedy, { transient: true });
  }
  return connectFailure(`${where} over RDMA`, error);
}

async function dial(
  { verbs, memory }: RdmaDevice,
  peer: SocketAddress,
  options: RdmaDialOptions,
): Promise<RdmaConnection> {
  const outgoing = verbs.dial(peer);
  const deadline = (options.clock ?? systemClock).after(options.connectTimeout ?? CONNECT_TIMEOUT, () =>
    outgoing.abandon(new ErrnoError('ETIMEDOUT')),
  );
  let link: RdmaLink | undefined;
  try {
    link = new RdmaLink(await outgoing.resolve(DEPTHS), memory);
    const thresholds = agreeThresholds(await outgoing.connect(encodePrivateData()));
    return new RdmaConnection(link, peer, thresholds, 'forward');
  } catch (error) {
    link?.close(error as Error);
    outgoing.abandon(error as Error);
    throw error;
  } finally {
    deadline.cancel();
  }
}

export function rdmaDialer(options: RdmaDialOptions): Dialer {
  const { host, port } = options;
  return async (listener: ConnectionListener): Promise<Connection> => {
    const device = deviceFor(options.verbs);
    let failure: RemedyError | undefined;
    for (const address of await usableAddresses(options)) {
      try {
        const connection = await dial(device, { address, port }, options);
        connection.start(() => listener);
        return connection;
      } catch (error) {
        if (!failure?.transient) failure = dialFailure(hostAndPort(host, port), error);
      }
    }
    throw failure;
  };
}

function accept(request: ConnectRequest, memory: LockedMemory): RdmaLink {
  const link = new RdmaLink(request.open(DEPTHS), memory);
  try {
    request.accept(encodePrivateData());
  } catch (error) {
    link.close(error as Error);
    throw error;
  }
  return link;
}

export async function listenRdma(options: RdmaListenOptions, acceptor: Acceptor): Promise<Listening> {
  const { verbs, memory } = deviceFor(options.verbs);
  // A limit that is too low for any connection is better told now than to each client.
  memory.reserve(0).release();
  const links = new Set<RdmaLink>();
  const onRequest = (request: ConnectRequest): void => {
    const { peer, privateData } = request;
    let link: RdmaLink;
    try {
      link = accept(request, memory);
    } catch (error) {
      request.reject();
      options.onRefusal?.(`refused RDMA from ${hostAndPort(peer.address, peer.port)}: ${messageOf(error)}`);
      return;
    }
    for (const old of links) if (!old.isOpen) links.delete(old);
    links.add(link);
    new RdmaConnection(link, peer, agreeThresholds(privateData), 'backward').start(acceptor);
  };
  const [address = options.address] = await usableAddresses({ host: options.address });
  try {
    const listener = verbs.listen({ address, port: options.port }, onRequest);
    return {
      port: listener.port,
      async close(): Promise<void> {
        listener.close();
        for (const link of links) link.close(new ErrnoError('ECONNABORTED', 'the server is stopping'));
        links.clear();
      },
    };
  } catch (error) {
    if (error instanceof RemedyError) throw error;
    const where = hostAndPort(options.address, options.port);
    if (codeOf(error) !== 'ENODEV') throw listenFailure(`RDMA ${where}`, error);
    throw new RemedyError(
      'ENODEV',
      `no RDMA device has ${where}`,
      'listen on an address of an interface that "rdma link" lists',
    );
  }
}
