// What the security tests share: a realm with ticket caches of its own, certificates, and captures.
import { chmodSync, chownSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { bin, mount, run, start, startRealm, temporaryFolder, waitFor } from '../../support/index.js';

/** The realm's users. A server maps principals through /etc/passwd, and every system has these. */
export const daemon = { name: 'daemon', uid: 1, gid: 1 };
export const binUser = { name: 'bin', uid: 2, gid: 2 };
export const stranger = { uid: 1503, gid: 1503 };

export async function startSite() {
  const realm = await startRealm();
  const caches = temporaryFolder('caches');
  for (const folder of [caches, realm.folder]) chmodSync(folder, 0o755);
  const settings = readFileSync(realm.env.KRB5_CONFIG, 'utf8');
  const ownCaches = `[libdefaults]\n  default_ccache_name = FILE:${caches}/%{uid}`;
  writeFileSync(realm.env.KRB5_CONFIG, settings.replace('[libdefaults]', ownCaches));
  const env = { ...realm.env, KRB5_KTNAME: realm.keytab('host'), KRB5CCNAME: undefined };
  const cacheOf = ({ uid }: { uid: number }) => join(caches, String(uid));
  return {
    realm,
    env,
    cacheOf,
    async kinit(user: typeof daemon, lifetime = '1h') {
      const fresh = `${cacheOf(user)}.new`;
      await run(['kinit', '-l', lifetime, '-c', fresh, '-kt', realm.keytab(user.name), user.name], { env });
      chownSync(fresh, user.uid, user.gid);
      renameSync(fresh, cacheOf(user));
    },
    ticketHasRunOut: (user: typeof daemon) =>
      waitFor(async () => (await run(['klist', '-s', cacheOf(user)], { env, check: false })).status !== 0),
    mount: (server, options = '') => mount(server, { options, env }),
  };
}

export type Site = Awaited<ReturnType<typeof startSite>>;

/** Two CAs, `ca` and `otherCa`; from the first `server` (localhost) and `client`; from the second `foreign`. */
export async function makeCertificates() {
  const folder = temporaryFolder('certificates');
  await run(
    `make() {
       openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
         -subj "/CN=$1" -keyout "$1.key" -out "$1.pem" "\${@:2}"
     }
     leaf() { make "$1" -CA "$2.pem" -CAkey "$2.key" -addext basicConstraints=CA:FALSE -addext "subjectAltName=$3"; }
     make ca; make otherCa
     leaf server ca DNS:localhost; leaf client ca DNS:client.test; leaf foreign otherCa DNS:localhost`,
    { cwd: folder },
  );
  return {
    pem: (name: string) => join(folder, `${name}.pem`),
    key: (name: string) => join(folder, `${name}.key`),
  };
}

/** The one line that a mount fails with. */
export async function mountFailure(
  server,
  options: string,
  { env = {}, user = undefined, source = server.source } = {},
) {
  const point = temporaryFolder('mount');
  if (user) chownSync(point, user.uid, user.gid);
  const words = ['--foreground', '-o', `retry=0,port=${server.port},${options}`, source, point];
  const { status, stderr } = await run([bin('nfs41-mount'), ...words], {
    env,
    user,
    check: false,
    timeout: 60_000,
  });
  expect(status, stderr).toBe(32);
  expect(stderr).toMatch(/^[^\n]+; [^\n]+\n$/);
  return stderr;
}

/** Writes a marker through a mount and reads it back from the server; yields whether tcpdump saw it. */
export async function markerIsOnTheWire(mounted) {
  const file = join(temporaryFolder('capture'), 'packets');
  const filter = `tcp port ${mounted.server.port}`;
  const capture = start(['tcpdump', '-i', 'lo', '--immediate-mode', '-U', '-Z', 'root', '-w', file, filter]);
  await capture.waitForOutput('listening on');
  const marker = 'the-marker-in-the-file';
  await mounted.run(
    `yes ${marker} | head -c 20000 >marked || true; dd if=marked iflag=direct bs=64k | grep -c ${marker}`,
  );
  await waitFor(() => readFileSync(file).length > 40_000, { what: 'both directions in the capture' });
  capture.kill('SIGTERM');
  await capture.exited;
  return readFileSync(file).includes(marker);
}
