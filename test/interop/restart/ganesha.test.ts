import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { holderOn, statusOf } from '../../restart/rig.ts';
import { killDaemon, storm } from '../../restart/storm.js';
import { mount, startGanesha, startReferenceServer, startStripedServer } from '../../support/index.js';
import { makeCertificates, startSite } from '../../support/security.js';

/** `mountOne` mounts the same export each time. */
async function stormOnTwo(mountOne, settings) {
  const [mounted, other] = await Promise.all([mountOne(), mountOne()]);
  await storm(mounted, { other, ...settings(mounted) });
  const status = await statusOf(mounted);
  await Promise.all([mounted.unmount(), other.unmount()]);
  return status;
}
const few = () => ({ restarts: 1, kills: 2 });

test('fio, SQLite, names and appends notice no restart or kill', async () => {
  const server = await startGanesha();
  expect(
    await stormOnTwo(
      () => mount(server),
      () => ({ restarts: 3, kills: 6 }),
    ),
  ).toMatchObject({ restarts: 9 });
});

test('nor under Kerberos', async () => {
  const site = await startSite();
  const server = await startGanesha({ realm: site.realm });
  await server.run('chmod 1777 .');
  expect(await stormOnTwo(() => site.mount(server, 'sec=krb5p'), few)).toMatchObject({
    restarts: 3,
    security: 'krb5p',
  });
});

test('nor under TLS', async () => {
  const files = await makeCertificates();
  const server = await startReferenceServer({
    args: ['--tls-cert', files.pem('server'), '--tls-key', files.key('server')],
  });
  const options = `xprtsec=tls,tls_ca=${files.pem('ca')},tls_name=localhost`;
  expect(await stormOnTwo(() => mount(server, { options }), few)).toMatchObject({ restarts: 3 });
});

test('nor while the server is down, and then recovers', async () => {
  const server = await startGanesha({ lease: 8 });
  const meanwhile = (mounted) => async () => {
    await server.kill();
    await killDaemon(mounted);
    await mounted.ctl('restart');
    await server.start();
  };
  const settings = (mounted) => ({ meanwhile: meanwhile(mounted), kills: 1 });
  expect(await stormOnTwo(() => mount(server), settings)).toMatchObject({ restarts: 3 });
});

test('nor with data servers', async () => {
  const server = await startStripedServer({ args: ['--stripe-unit', '256K'] });
  expect(await stormOnTwo(() => mount(server), few)).toMatchObject({ restarts: 3 });
  const { dataServers } = await server.control('counts');
  expect(dataServers.every(({ bytesWritten }) => bytesWritten > 0)).toBe(true);
});

test('nor behind a referral, whose dead server holds up only its own files', async () => {
  const [near, far] = await Promise.all([startGanesha(), startGanesha()]);
  const location = `127.0.0.1.${far.port >> 8}.${far.port & 255}:${far.path}`;
  await near.run(`echo near >here; mkdir -m 1644 away; setfattr -n user.fs_location -v ${location} away`);
  const [mounted, other] = await Promise.all([mount({ ...near, below: 'away' }), mount(far)]);
  const call = holderOn(mounted);
  const ino = await call(
    `kept.file = fs.openSync('held', 'w'); calls.lock(kept.file, 'write'); return String(fs.statSync('held', { bigint: true }).ino)`,
  );
  await storm(mounted, { other, ...few() });
  far.freeze();
  await killDaemon(mounted);
  expect((await mounted.run('cat here', { cwd: dirname(mounted.path) })).stdout).toBe('near\n');
  far.thaw();
  expect((await mounted.run('stat -c %i held')).stdout).toBe(`${ino}\n`);
  expect((await other.run('flock -n held true', { check: false })).status).toBe(1);
  await call.end();
});
