import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from './cleanup.js';
import { run, start } from './commands.js';
import { freePort, isListening } from './ports.js';
import { superviseServer } from './server-process.js';

/**
 * The Kerberos realm LAB.TEST on loopback. `env` points a program at it. `keytab(name)` has the key
 * of 'nfs' or 'host' (both at localhost), or of 'daemon' or 'bin', two users that every system has.
 */
export async function startRealm() {
  const directory = temporaryDirectory('realm');
  const host = '127.0.0.1';
  const port = await freePort();
  const file = join(directory, 'krb5.conf');
  writeFileSync(
    file,
    `[libdefaults]
  default_realm = LAB.TEST
  dns_lookup_kdc = false
  dns_canonicalize_hostname = false
  qualify_shortname = ""
[realms]
  LAB.TEST = {
    kdc = ${host}:${port}
    kdc_listen = ${host}:${port}
    kdc_tcp_listen = ${host}:${port}
    database_name = ${directory}/principals
    key_stash_file = ${directory}/stash
  }
[logging]
  kdc = FILE:${directory}/log
`,
  );
  const env = { KRB5_CONFIG: file, KRB5_KDC_PROFILE: file };
  await run(
    `kdb5_util create -s -P ${randomBytes(12).toString('hex')}
     for name in nfs/localhost host/localhost daemon bin; do
       kadmin.local addprinc -randkey "$name"
       kadmin.local ktadd -q -k "$PWD/\${name%/*}.keytab" "$name"
     done`,
    { cwd: directory, env },
  );
  const kdc = await superviseServer({ host, port, path: '/', directory }, async () => {
    const child = start(['krb5kdc', '-n'], { env });
    await child.waitUntil(() => isListening(host, port), 'the KDC to listen');
    return child;
  });
  return Object.assign(kdc, { env, keytab: (name) => join(directory, `${name}.keytab`) });
}
