import { expect, test } from 'vitest';
import { freePort, mount, startReferenceServer, startStripedServer } from '../../support/index.js';
import { makeCertificates } from '../../support/security.js';

test('a data server is reached only under TLS, and only with a certificate that the mount trusts', async () => {
  const { pem, key } = await makeCertificates();
  const showing = (name: string) => ['--tls-cert', pem(name), '--tls-key', key(name)];
  const strangers = await Promise.all(
    [[], showing('foreign'), showing('client')].map((args) => startReferenceServer({ args })),
  );
  const misdirected = await Promise.all(strangers.map(async ({ port }) => `${await freePort()}=${port}`));
  const server = await startStripedServer({ dataServers: ['0', ...misdirected], args: showing('server') });
  const mounted = await mount(server, { options: `xprtsec=tls,tls_ca=${pem('ca')},tls_name=localhost` });
  await mounted.run(`seq 1000000 >f; seq 1000000 | cmp - ${server.directory}/f`);
  const { otherServers } = JSON.parse(await mounted.ctl('status', '--json'));
  const byPort = (port: number) => otherServers.find(({ name }) => name.endsWith(`:${port}`));
  expect(otherServers.filter(({ state }) => state === 'ready')).toMatchObject([{ transport: 'tls' }]);
  expect(strangers.map(({ port }) => byPort(port).problem)).toEqual(
    ['does not offer RPC-with-TLS', 'is not trusted', 'not localhost'].map((text) =>
      expect.stringContaining(text),
    ),
  );
  for (const stranger of strangers) expect(stranger.log()).not.toContain('new client');
  await mounted.unmount();
});
