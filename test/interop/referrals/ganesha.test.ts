import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../../src/index.ts';
import { startServer } from '../../../src/server/server.ts';
import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { referring } from '../../model/referrals.ts';
import {
  drivers,
  mount,
  run,
  startGanesha,
  startReferenceServer,
  temporaryDirectory,
} from '../../support/index.js';
import { freePort } from '../../support/ports.js';
import { makeCertificates, startSite } from '../../support/security.js';
import { startStripedServer } from '../../support/striped-server.js';

/** With the port as RFC 5665 writes it. */
const locationOf = ({ port, path }, below = '') =>
  `127.0.0.1.${port >> 8}.${port & 255}:${join(path, below)}`;
const refer = (server, name, location) =>
  server.run(`mkdir -m 1644 ${name}; setfattr -n user.fs_location -v ${location} ${name}`);
const refusal = async (mounted, script) => (await mounted.run(script, { check: false })).stderr;

/** `near`'s `away` refers to `far`. */
async function pair() {
  const [near, far] = [await startGanesha(), await startGanesha({ lease: 3 })];
  await refer(near, 'away', locationOf(far));
  return { near, far };
}

describeBehaviour(
  'below a referral on Ganesha',
  async () => mount({ ...(await pair()).near, below: 'away' }),
  {
    lacks: lacksOf('ganesha'),
  },
);

test('mounts and the library follow a referral, and get past a dead one and a loop', async () => {
  const { near, far } = await pair();
  await refer(near, 'dead', locationOf({ port: await freePort(), path: '/export' }));
  await refer(near, 'loop', locationOf(far, '/back'));
  await refer(far, 'back', locationOf(near, '/loop'));
  await far.run('mkdir sub; echo there >sub/f');

  for (const driver of drivers) {
    const mounted = await mount(near, { options: `driver=${driver}` });
    expect((await mounted.run('ls -l | cut -c-10')).stdout).toBe(`total 0\n${'dr-xr-xr-x\n'.repeat(3)}`);
    expect((await mounted.run('find away -name back -prune -o -name f -print; cat away/sub/f')).stdout).toBe(
      'away/sub/f\nthere\n',
    );
    await mounted.run(
      'head -c 3000000 /dev/urandom >big; cp big away/copy; mv big away/moved; cmp away/{copy,moved}',
    );
    expect(await refusal(mounted, 'ln away/copy linked')).toContain('cross-device');
    expect(await refusal(mounted, 'ls dead')).toContain('No route to host');
    expect(await refusal(mounted, 'ls loop')).toContain('Too many levels');
    expect(mounted.log().match(/cannot follow the referral \w+|EIO/g)).toEqual(
      ['dead', 'loop'].map((name) => `cannot follow the referral ${name}`),
    );
    expect(await mounted.ctl('status')).toMatch(
      new RegExp(`referral +127.0.0.1:${far.port}: ready.* 5.7 MiB written`),
    );
    await mounted.unmount();
    await far.run('rm copy moved');
  }

  const direct = await mount(near, { source: `${near.source}/away/sub` });
  expect((await direct.run('cat f')).stdout).toBe('there\n');

  const nfs = await connect(`nfs://127.0.0.1:${near.port}/export`);
  await expect(nfs.writeFile('dead', 'x')).rejects.toMatchObject({ code: 'EISDIR' });
  await nfs.writeFile('away/new', 'library');
  await expect(nfs.rename('away/new', 'new')).rejects.toMatchObject({ code: 'EXDEV' });
  await nfs.copyFile('away/new', 'new');
  await nfs.close();
  for (const { directory } of [near, far])
    expect(readFileSync(join(directory, 'new'), 'utf8')).toBe('library');
});

test('a target that freezes holds up nothing above it, and a file goes on through its restart', async () => {
  const { near, far } = await pair();
  const mounted = await mount(near, { options: 'actimeo=0' });
  const writer = mounted.start(
    `exec 3>away/f; flock 3; echo before >&3; echo ready
     until [ -e ${near.directory}/go ]; do sleep 0.1; done; echo after >&3; sync away/f`,
  );
  await writer.waitForOutput('ready');
  far.freeze();
  const stuck = mounted.start('ls away');
  expect((await mounted.run('echo x >g; mkdir d; ls -l | wc -l')).stdout).toBe('4\n');
  await far.restart();
  await near.run('touch go');
  await Promise.all([writer.succeeded(), stuck.succeeded()]);
  expect((await far.run('cat f')).stdout).toBe('before\nafter\n');
});

test.each([
  ['Ganesha', '', () => startGanesha()],
  ['Ganesha, mounted through its referral', '/away', () => startGanesha()],
  ['a pNFS server', '', () => startStripedServer({ args: ['--stripe-unit', '64K'] })],
])(
  'a restart and a crash below a referral to %s keep data, locks and numbers',
  async (name, below, startFar) => {
    const [near, far] = [await startGanesha(), await startFar()];
    await far.run('mkdir sub; head -c 3000000 /dev/urandom >source');
    await refer(near, 'away', locationOf(far));
    await refer(near, 'unentered', locationOf(far, '/sub'));
    const mounted = await mount(near, { source: near.source + below });
    const other = await mount(far);
    const top = below ? '.' : 'away';
    const holder = mounted.start(
      `ls -l >/dev/null; cd ${top}/sub; exec 3>f; flock 3; numbers=$(stat -c %i .. . f)
     for round in 1 2; do
       dd if=../source bs=1M status=none >&3; printf tail >&3; echo round $round; read -r
     done
     dd if=../source bs=1M status=none >&3; sync f; test "$(stat -c %i .. . f)" = "$numbers"; pwd -P`,
    );
    for (const [round, end] of [
      () => mounted.ctl('restart'),
      () => process.kill(mounted.pid, 'SIGKILL'),
    ].entries()) {
      await holder.waitForOutput(`round ${round + 1}`);
      const before = mounted.pid;
      await end();
      await mounted.run(`ls ${top}/sub`);
      expect(mounted.pid).not.toBe(before);
      expect((await other.run('exec 3>>sub/f; flock -n 3 || echo locked')).stdout).toBe('locked\n');
      holder.stdin.write('\n');
    }
    expect((await holder.succeeded()).stdout).toContain(join(mounted.path, top, 'sub'));
    await far.run('{ cat source; printf tail; cat source; printf tail; cat source; } | cmp - sub/f');
    if (!below) expect((await mounted.run('ls unentered')).stdout).toBe('f\n');
    if (name.includes('pNFS')) {
      const { servers } = JSON.parse(await mounted.ctl('stats', '--json'));
      expect(servers.filter(({ role, writtenBytes }) => role === 'data' && writtenBytes > 0)).toHaveLength(3);
    }
    await mounted.unmount();
  },
);

test('a Kerberos mount uses Kerberos at the target, and refuses a weaker one', async () => {
  const site = await startSite();
  const near = await startGanesha({ realm: site.realm, flavours: ['krb5i'] });
  await refer(near, 'weak', locationOf(await startGanesha()));
  await near.run('mkdir sub; echo there >sub/f');
  await refer(near, 'strong', ':/export/sub');
  // These two have a principal of their own.
  const [serviceHost, { realm, env }] = ['127.0.0.1', site];
  const principal = `nfs/${serviceHost}`;
  await run(
    `kadmin.local addprinc -randkey ${principal}; kadmin.local ktadd -k ${realm.keytab('nfs')} ${principal}`,
    { env },
  );
  const [far, lax] = await Promise.all(
    ['krb5i', 'krb5'].map((flavour) => startGanesha({ realm, serviceHost, flavours: [flavour] })),
  );
  await far.run('echo far >f');
  await refer(near, 'far', locationOf(far));
  await refer(near, 'lax', locationOf(lax));
  for (const options of ['sec=krb5i', '']) {
    const mounted = await site.mount(near, options);
    for (const name of ['weak', 'lax']) {
      expect(await refusal(mounted, `ls ${name}`)).toContain('Permission denied');
      const direct = mount(near, { options, env, source: `${near.source}/${name}` });
      await expect(direct).rejects.toThrow('cannot follow the referral');
    }
    expect((await mounted.run('cat far/f')).stdout).toBe('far\n');
    expect(await mounted.ctl('status')).toContain(`127.0.0.1:${far.port}: ready, tcp, krb5i`);
    expect((await mounted.run('cat strong/f')).stdout).toBe('there\n');
    expect(await mounted.ctl('status')).toMatch(/referral +localhost:\d+: ready, tcp, krb5i/);
  }
});

test('a TLS mount uses TLS at the target, and refuses one without it or with a foreign certificate', async () => {
  const { pem, key } = await makeCertificates();
  const tls = (name) => ({ certFile: pem(name), keyFile: key(name), required: true });
  const args = (name) => ['--tls-cert', pem(name), '--tls-key', key(name)];
  const directory = temporaryDirectory('export');
  const server = await startServer({ directory });
  onTestFinished(() => server.close());
  const referTo = referring(server, directory);
  referTo('good', locationOf(await startReferenceServer({ args: args('server') })));
  referTo('foreign', locationOf(await startReferenceServer({ args: args('foreign') })));
  referTo('clear', locationOf(await startReferenceServer()));
  const near = { port: await server.listen({ tls: tls('server') }), source: '127.0.0.1:/' };
  const options = `xprtsec=tls,tls_ca=${pem('ca')},tls_name=localhost`;
  const mounted = await mount(near, { options });
  await mounted.run('echo x >good/f');
  expect(await mounted.ctl('status')).toMatch(/referral +127.0.0.1:\d+: ready, tls/);
  for (const name of ['foreign', 'clear']) {
    expect(await refusal(mounted, `ls ${name}`)).toContain('cannot open directory');
    expect(mounted.log()).toMatch(new RegExp(`cannot follow the referral ${name}: .*(TLS|certificate)`));
    await expect(mount(near, { options, source: `127.0.0.1:/${name}` })).rejects.toThrow(/TLS|certificate/);
  }
});
