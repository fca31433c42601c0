// A realm with ticket caches of its own, and certificates.
import { chmodSync, chownSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { mount, run, startRealm, temporaryDirectory, waitFor } from './index.js';

/** The realm's users. A server maps principals through /etc/passwd, and every system has these. */
export const daemon = { name: 'daemon', uid: 1, gid: 1 };
export const binUser = { name: 'bin', uid: 2, gid: 2 };
export const stranger = { uid: 1503, gid: 1503 };

export async function startSite() {
  const realm = await startRealm();
  const caches = temporaryDirectory('caches');
  for (const directory of [caches, realm.directory]) chmodSync(directory, 0o755);
  const settings = readFileSync(realm.env.KRB5_CONFIG, 'utf8');
  const ownCaches = `[libdefaults]\n  default_ccache_name = FILE:${caches}/%{uid}`;
  writeFileSync(realm.env.KRB5_CONFIG, settings.replace('[libdefaults]', ownCaches));
  const env = { ...realm.env, KRB5_KTNAME: realm.keytab('host'), KRB5CCNAME: undefined };
  const cacheOf = ({ uid }) => join(caches, String(uid));
  return {
    realm,
    env,
    cacheOf,
    async kinit(user, lifetime = '1h') {
      const fresh = `${cacheOf(user)}.new`;
      await run(['kinit', '-l', lifetime, '-c', fresh, '-kt', realm.keytab(user.name), user.name], { env });
      chownSync(fresh, user.uid, user.gid);
      renameSync(fresh, cacheOf(user));
    },
    ticketHasRunOut: (user) =>
      waitFor(async () => (await run(['klist', '-s', cacheOf(user)], { env, check: false })).status !== 0),
    mount: (server, options = '') => mount(server, { options, env }),
  };
}

/** Two CAs, `ca` and `otherCa`; from the first `server` (localhost) and `client`; from the second `foreign`. */
export async function makeCertificates() {
  const directory = temporaryDirectory('certificates');
  await run(
    `make() {
       openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
         -subj "/CN=$1" -keyout "$1.key" -out "$1.pem" "\${@:2}"
     }
     leaf() { make "$1" -CA "$2.pem" -CAkey "$2.key" -addext basicConstraints=CA:FALSE -addext "subjectAltName=$3"; }
     make ca; make otherCa
     leaf server ca DNS:localhost; leaf client ca DNS:client.test; leaf foreign otherCa DNS:localhost`,
    { cwd: directory },
  );
  return {
    pem: (name) => join(directory, `${name}.pem`),
    key: (name) => join(directory, `${name}.key`),
  };
}
