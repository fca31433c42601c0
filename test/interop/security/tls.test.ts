import { randomBytes } from 'node:crypto';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { authSys } from '../../../src/rpc/auth/auth-sys.ts';
import { acceptor, connector } from '../../../src/rpc/endpoint.ts';
import { listenTcp, tcpDialer } from '../../../src/rpc/stream/tcp.ts';
import { tlsDialer } from '../../../src/rpc/tls/tls.ts';
import { describeBehaviour } from '../../behaviour/suite.js';
import { echo, echoService } from '../../rpc/echo-service.ts';
import { mount, startGanesha, startReferenceServer } from '../../support/index.js';
import { makeCertificates } from '../../support/security.js';
import { markerIsOnTheWire, mountFailure } from './checks.ts';

let files: Awaited<ReturnType<typeof makeCertificates>>;
beforeAll(async () => {
  files = await makeCertificates();
});

const tlsServer = (...more: string[]) =>
  startReferenceServer({
    lease: 5,
    args: ['--tls-cert', files.pem('server'), '--tls-key', files.key('server'), ...more],
  });
const mutualServer = () => tlsServer('--tls-client-ca', files.pem('ca'));
const trusting = (mode = 'tls', ca = 'ca') => `xprtsec=${mode},tls_ca=${files.pem(ca)},tls_name=localhost`;
const showing = (name: string, key = name) =>
  `${trusting('mtls')},tls_cert=${files.pem(name)},tls_key=${files.key(key)}`;

describe('the transport', () => {
  async function listen(required: boolean) {
    const tls = { certFile: files.pem('server'), keyFile: files.key('server'), required };
    const listening = await listenTcp({ address: '127.0.0.1', port: 0, tls }, acceptor(echoService));
    onTestFinished(() => listening.close());
    return { host: 'localhost', port: listening.port, resolve: async () => ['127.0.0.1'] };
  }
  const open = (dialer) => connector(dialer, authSys('test'))(echoService);

  test('carries large payloads into their sinks', async () => {
    const channel = await open(tlsDialer({ ...(await listen(true)), caFile: files.pem('ca') }));
    const [data, sink] = [randomBytes(3_000_001), Buffer.alloc(3_000_001)];
    await echo(channel, data, sink);
    expect([channel.connection.kind, sink.equals(data)]).toEqual(['tls', true]);
  });

  test('serves clear text on the same port only where TLS is optional', async () => {
    const data = randomBytes(100_000);
    expect((await echo(await open(tcpDialer(await listen(false))), data)).data.equals(data)).toBe(true);
    await expect(echo(await open(tcpDialer(await listen(true))), data)).rejects.toThrow('AUTH_ERROR 5');
  });
});

describeBehaviour('over mutual TLS', async () => mount(await mutualServer(), { options: showing('client') }));

test('a capture does not show what was written, also after the server has restarted', async () => {
  const server = await tlsServer('--tls-optional');
  const mounted = await mount(server, { options: trusting() });
  expect(await markerIsOnTheWire(mounted)).toBe(false);
  await server.restart();
  expect(await markerIsOnTheWire(mounted)).toBe(false);
  await mounted.unmount();
  expect(await markerIsOnTheWire(await mount(server))).toBe(true);
});

describe('one line names the remedy', () => {
  test('for an untrusted certificate, whatever the environment says', async () => {
    const server = await tlsServer();
    const env = { NODE_TLS_REJECT_UNAUTHORIZED: '0', NODE_NO_WARNINGS: '1' };
    expect(await mountFailure(server, trusting('tls', 'otherCa'), { env })).toMatch(
      /not trusted.*; .*tls_ca=/,
    );
    expect(await mountFailure(server, 'xprtsec=tls,tls_name=localhost')).toContain('not trusted');
  });

  test('for a misnamed certificate', async () => {
    const line = await mountFailure(await tlsServer(), `xprtsec=tls,tls_ca=${files.pem('ca')}`);
    expect(line).toMatch(/is for DNS:localhost, not 127.0.0.1; .*tls_name=/);
  });

  test.each([startGanesha, startReferenceServer])('for a server without TLS (%#)', async (startServer) => {
    expect(await mountFailure(await startServer(), trusting())).toContain('does not offer RPC-with-TLS');
  });

  test('for a server that demands TLS', async () => {
    expect(await mountFailure(await tlsServer(), 'rw')).toContain('xprtsec=tls');
  });

  test('for a client certificate that is missing, foreign, or not that of its key', async () => {
    const server = await mutualServer();
    expect(await mountFailure(server, trusting())).toContain('xprtsec=mtls');
    expect(await mountFailure(server, showing('foreign'))).toContain('from a CA that the server trusts');
    expect(await mountFailure(server, showing('client', 'foreign'))).toContain("that certificate's own key");
    expect(await mountFailure(server, showing('absent'))).toContain('absent.pem');
  });
});
