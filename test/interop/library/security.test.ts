import { chmodSync } from 'node:fs';
import { test } from 'vitest';
import { expectGuest } from '../../library/host-process.ts';
import { startGanesha, startReferenceServer } from '../../support/index.js';
import { daemon, makeCertificates, startSite } from '../../support/security.js';

test('over TLS too, the library leaves the process alone', async () => {
  const { pem, key } = await makeCertificates();
  const { port } = await startReferenceServer({
    args: ['--tls-cert', pem('server'), '--tls-key', key('server')],
  });
  await expectGuest(`nfs://127.0.0.1:${port}/`, `xprtsec=tls,tls_ca=${pem('ca')},tls_name=localhost`);
});

test("under Kerberos `as` uses that user's ticket, and no helper outlasts the close", async () => {
  const site = await startSite();
  const server = await startGanesha({ realm: site.realm, flavours: ['krb5i'] });
  chmodSync(server.directory, 0o1777);
  await site.kinit(daemon);
  const work = `await nfs.as({ uid: ${daemon.uid} }).writeFile('theirs', 'x');`;
  await expectGuest(`nfs://${server.host}:${server.port}${server.path}`, 'sec=krb5i', work, site.env);
  await server.run(`test "$(stat -c %u theirs)" = ${daemon.uid}`);
});
