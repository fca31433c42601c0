// RPC-with-TLS (RFC 9289), for the side that listens: TLS and clear text share one port.
import type { Socket } from 'node:net';
import { createServer, type TLSSocket } from 'node:tls';
import { type IncomingCall, RpcError } from '../channel.ts';
import { acceptor as acceptorOf } from '../endpoint.ts';
import { AUTH_TOOWEAK } from '../message.ts';
import type { Acceptor } from '../transport.ts';
import { readTlsFiles } from './files.ts';
import { ALPN, answerToProbe, readOpening } from './probe.ts';

const HANDSHAKE_MILLISECONDS = 30_000;

export interface TlsListenOptions {
  readonly certFile: string;
  readonly keyFile: string;
  /** Requires of every TLS client a certificate from one of these CAs. */
  readonly clientCaFile?: string | undefined;
  /** Whether calls in clear text are refused. */
  readonly required: boolean;
}

/** `opening` is what has been read from the socket already. */
export type ServeSocket = (socket: Socket, kind: 'tcp' | 'tls', acceptor: Acceptor, opening?: Buffer) => void;

const refuseClearText: Acceptor = acceptorOf(async ({ procedure }: IncomingCall) => {
  if (procedure !== 0) throw new RpcError('AUTH_ERROR', AUTH_TOOWEAK);
  return { parts: [], length: 0, payload: undefined };
});

/** Returns what to do with each new socket. */
export async function tlsGreeter(
  options: TlsListenOptions,
  acceptor: Acceptor,
  serve: ServeSocket,
): Promise<(socket: Socket) => void> {
  const handshaker = createServer({
    ...(await readTlsFiles({ ...options, caFile: options.clientCaFile })),
    ALPNProtocols: [ALPN],
    requestCert: options.clientCaFile !== undefined,
    rejectUnauthorized: true,
    handshakeTimeout: HANDSHAKE_MILLISECONDS,
  });
  handshaker.on('secureConnection', (socket: TLSSocket) => serve(socket, 'tls', acceptor));
  handshaker.on('tlsClientError', (_: Error, socket: TLSSocket) => socket.destroy());
  const greet = async (socket: Socket): Promise<void> => {
    const opening = await readOpening(socket);
    const answer = answerToProbe(opening);
    if (!answer) return serve(socket, 'tcp', options.required ? refuseClearText : acceptor, opening);
    socket.setNoDelay(true).write(answer);
    handshaker.emit('connection', socket);
  };
  return (socket: Socket): void => {
    socket.on('error', () => socket.destroy());
    greet(socket).catch(() => socket.destroy());
  };
}
