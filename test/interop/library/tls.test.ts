import { test } from 'vitest';
import { expectGuest } from '../../library/host-process.ts';
import { startReferenceServer } from '../../support/index.js';
import { makeCertificates } from '../../support/security.js';

test('over TLS too, the library leaves the process alone', async () => {
  const { pem, key } = await makeCertificates();
  const { port } = await startReferenceServer({
    args: ['--tls-cert', pem('server'), '--tls-key', key('server')],
  });
  await expectGuest(`nfs://127.0.0.1:${port}/`, `xprtsec=tls,tls_ca=${pem('ca')},tls_name=localhost`);
});
