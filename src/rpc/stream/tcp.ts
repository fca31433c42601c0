// RPC over TCP, for the side that connects and the side that listens.
import { type AddressInfo, createServer, type OnReadOpts, type Socket } from 'node:net';
import { hostAndPort, listenFailure } from '../network-errors.ts';
import type { ServeSocket, TlsListenOptions } from '../tls/listener.ts';
import type { Acceptor, Connection, ConnectionListener, Dialer, Listening } from '../transport.ts';
import { StreamConnection, type SystemWrite } from './stream-connection.ts';
import { openSocket, type TcpTarget } from './tcp-socket.ts';

export interface TcpDialOptions extends TcpTarget {
  /** The longest message to take in; a longer one ends the connection. */
  readonly recordLimit?: number | undefined;
  /** The C library's costs a fraction of Node's. It takes native code, so it is passed in. */
  readonly write?: SystemWrite | undefined;
}

export interface TcpListenOptions {
  readonly address: string;
  /** 0 takes a free one. */
  readonly port: number;
  readonly recordLimit?: number | undefined;
  readonly tls?: TlsListenOptions | undefined;
}

export function tcpDialer(options: TcpDialOptions): Dialer {
  const { recordLimit, write } = options;
  return async (listener: ConnectionListener): Promise<Connection> => {
    let connection: StreamConnection | undefined;
    // Node asks for the first buffer before the socket is connected, and for the next after each read.
    const first = Buffer.allocUnsafe(1024);
    const onread: OnReadOpts = {
      buffer: (): Buffer => connection?.space() ?? first,
      callback(count: number, space: Uint8Array): boolean {
        if (space === first) connection?.push(first.subarray(0, count));
        else connection?.wrote(space as Buffer, count);
        return true;
      },
    };
    const socket = await openSocket(options, onread);
    connection = new StreamConnection(socket, { kind: 'tcp', recordLimit, write, serving: false });
    connection.listen(listener);
    return connection;
  };
}

export async function listenTcp(options: TcpListenOptions, acceptor: Acceptor): Promise<Listening> {
  const { recordLimit } = options;
  const serve: ServeSocket = (socket, kind, accept, opening) => {
    const connection = new StreamConnection(socket, { kind, recordLimit, serving: true });
    connection.listen(accept(connection));
    socket.on('data', (chunk: Buffer) => connection.push(chunk)).resume();
    if (opening) connection.push(opening);
  };
  const greet = options.tls
    ? await (await import('../tls/listener.ts')).tlsGreeter(options.tls, acceptor, serve)
    : (socket: Socket): void => serve(socket, 'tcp', acceptor);
  const sockets = new Set<Socket>();
  const server = createServer((socket: Socket) => {
    sockets.add(socket);
    socket.once('close', () => sockets.delete(socket));
    greet(socket);
  });
  const close = (): Promise<void> =>
    new Promise((resolve) => {
      server.close(() => resolve());
      for (const socket of sockets) socket.destroy();
    });
  return new Promise((resolve, reject) => {
    // Later errors are failures to accept, as when descriptors run out; the server listens on.
    server.on('error', (error) => reject(listenFailure(hostAndPort(options.address, options.port), error)));
    server.listen({ host: options.address, port: options.port }, () =>
      resolve({ port: (server.address() as AddressInfo).port, close }),
    );
  });
}
