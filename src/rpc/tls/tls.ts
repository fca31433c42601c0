// RPC-with-TLS (RFC 9289), for the side that connects. It never falls back to clear text.

import { isIP, type Socket } from 'node:net';
import { checkServerIdentity, connect, type PeerCertificate, type TLSSocket } from 'node:tls';
import { systemClock } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';
import { AUTH_TLS } from '../message.ts';
import { codeOf, connectFailure, hostAndPort } from '../network-errors.ts';
import { StreamConnection } from '../stream/stream-connection.ts';
import type { TcpDialOptions } from '../stream/tcp.ts';
import { CONNECT_TIMEOUT, openSocket } from '../stream/tcp-socket.ts';
import type { Connection, ConnectionListener, Dialer } from '../transport.ts';
import { readTlsFiles, systemAuthorities, type TlsFiles } from './files.ts';
import { ALPN, agreesToTls, nullCall, readOpening } from './probe.ts';

export interface TlsDialOptions extends TcpDialOptions, TlsFiles {
  /** The name or address that the server's certificate must have, where that is not `host`. */
  readonly serverName?: string | undefined;
}

/** The files are read at each dial, so a renewed certificate is taken up without a new mount. */
export function tlsDialer(options: TlsDialOptions): Dialer {
  const where = hostAndPort(options.host, options.port);
  const name = options.serverName ?? options.host;
  return async (listener: ConnectionListener): Promise<Connection> => {
    const files = await readTlsFiles(options);
    const ca = files.ca ?? (await systemAuthorities());
    const plain = await openSocket(options);
    let socket: Socket = plain;
    let late = false;
    const deadline = (options.clock ?? systemClock).after(options.connectTimeout ?? CONNECT_TIMEOUT, () => {
      late = true;
      socket.destroy();
    });
    try {
      plain.setNoDelay(true).write(nullCall(AUTH_TLS));
      if (!agreesToTls(await readOpening(plain))) {
        throw new RemedyError(
          'EPROTONOSUPPORT',
          `${where} does not offer RPC-with-TLS`,
          'turn TLS on in the server, or mount without xprtsec= to send clear text',
        );
      }
      const secure = connect({
        ...files,
        ca,
        socket: plain,
        servername: isIP(name) ? undefined : name,
        ALPNProtocols: [ALPN],
        // Said outright, or NODE_TLS_REJECT_UNAUTHORIZED could turn the check off.
        rejectUnauthorized: true,
        checkServerIdentity: (_: string, certificate: PeerCertificate) =>
          checkServerIdentity(name, certificate),
      });
      socket = secure;
      await handshake(secure, where, options);
      const { recordLimit } = options;
      const connection = new StreamConnection(secure, { kind: 'tls', recordLimit, serving: false });
      connection.listen(listener);
      secure.on('data', (chunk: Buffer) => connection.push(chunk)).resume();
      return connection;
    } catch (error) {
      socket.destroy();
      throw late ? connectFailure(where, { code: 'ETIMEDOUT' }) : tlsFailure(where, name, socket, error);
    } finally {
      deadline.cancel();
    }
  };
}

async function handshake(socket: TLSSocket, where: string, { certFile }: TlsFiles): Promise<void> {
  await new Promise((resolve, reject) => {
    socket.once('secureConnect', resolve).on('error', reject);
    socket.once('close', () => reject(new Error('the peer closed the connection')));
  });
  // RFC 9289 section 5 has the server name the protocol, but Linux's tlshd names none. Only another
  // protocol is refused; the answer to the call below shows that this one is RPC.
  if (socket.alpnProtocol && socket.alpnProtocol !== ALPN) throw new Error('it chose another protocol');
  // In TLS 1.3 a server judges the client's certificate after the client has finished. Only an
  // answered call shows that it was accepted.
  socket.write(nullCall());
  await readOpening(socket).catch((error: unknown) => {
    throw new RemedyError(
      'EACCES',
      `${where} ended the TLS session at once (${codeOf(error) ?? 'no reason given'})`,
      certFile === undefined
        ? 'if it requires a client certificate, mount with xprtsec=mtls, tls_cert= and tls_key='
        : `check that ${certFile} is current and from a CA that the server trusts`,
    );
  });
}

function tlsFailure(where: string, name: string, socket: Socket, error: unknown): RemedyError {
  if (error instanceof RemedyError) return error;
  const code = codeOf(error) ?? '';
  const refusal = (cause: string, remedy: string): RemedyError => new RemedyError('EACCES', cause, remedy);
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') {
    const names = (error as { cert?: PeerCertificate }).cert?.subjectaltname ?? 'another name';
    return refusal(
      `the certificate of ${where} is for ${names}, not ${name}`,
      'mount by a name that it has, or give that name in tls_name=',
    );
  }
  if (code === 'CERT_HAS_EXPIRED' || code === 'CERT_NOT_YET_VALID') {
    return refusal(`the certificate of ${where} is not valid now (${code})`, 'renew it, or set the clock');
  }
  if ((socket as TLSSocket).authorizationError) {
    return refusal(
      `the certificate of ${where} is not trusted (${code})`,
      "name its CA's certificate in tls_ca=",
    );
  }
  if (code.startsWith('ERR_SSL_')) {
    return refusal(
      `the TLS handshake with ${where} failed (${code})`,
      'the server must speak TLS 1.3; see its log',
    );
  }
  return new RemedyError(
    'ECONNRESET',
    `${where} hung up before TLS was set up`,
    'check that it has RPC-with-TLS turned on (on Linux, that tlshd runs), and see its log',
    { transient: true },
  );
}
