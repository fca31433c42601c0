import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import {
  describeCloseToOpen,
  describeLocksBetweenMounts,
  holdOpen,
  output,
} from '../../behaviour/two-mounts.js';
import { drivers, mount, ownerDomain, startGanesha, startProxy, users } from '../../support/index.js';

for (const driver of drivers) {
  describeCloseToOpen(`two mounts of Ganesha with driver=${driver}`, startGanesha, {
    options: `driver=${driver}`,
  });
}
describeLocksBetweenMounts('locks on Ganesha', startGanesha);

describe('on Ganesha', () => {
  it('a file that is open, locked and idle for three leases is still usable, with no recovery', async () => {
    const server = await startGanesha({ lease: 4 });
    await server.run('echo idle >f; echo other >g');
    const proxy = await startProxy(server);
    const mounted = await mount(proxy);
    const holder = await holdOpen(join(mounted.path, 'f'));
    await holder.call('lock', 'write');
    proxy.reset();
    await sleep(3 * 4000 + 500);
    expect(await holder.call('readFileSync', 'utf8')).toBe('idle\n');
    expect(await output(mounted, 'cat g')).toBe('other\n');
    expect(proxy.count('EXCHANGE_ID') + proxy.count('CREATE_SESSION')).toBe(0);
    expect((await (await mount(server)).run('flock -n f true', { check: false })).status).toBe(1);
  });

  it('a name in Latin-1 has the same bytes on the server and in the listing', async () => {
    const server = await startGanesha();
    await server.run(`echo theirs >$'na\\xefve'`);
    const mounted = await mount(server);
    expect(await output(mounted, `echo ours >$'caf\\xe9'; cat na*`)).toBe('theirs\n');
    for (const side of [server, mounted]) {
      expect(await output(side, 'ls -b', { env: { LC_ALL: 'C' } })).toBe('caf\\351\nna\\357ve\n');
    }
  });

  it.each([
    ['numbers', false],
    ['name@domain', true],
  ])('owners that are sent as %s give the right uid and gid, both ways', async (_, namedOwners) => {
    const server = await startGanesha({ namedOwners });
    await server.run('touch theirs; chown daemon:bin theirs');
    const proxy = await startProxy(server);
    let sawName = false;
    proxy.onReply = ({ bytes }) => {
      sawName ||= bytes.includes(`daemon@${ownerDomain}`);
    };
    const mounted = await mount(proxy, { options: `domain=${ownerDomain}` });
    await mounted.run('touch ours; chown bin:daemon ours');
    for (const side of [server, mounted]) {
      expect(await output(side, 'stat -c %U:%G theirs ours')).toBe('daemon:bin\nbin:daemon\n');
    }
    expect(sawName).toBe(namedOwners);
  });

  it('squashed root gets no more than the server gives, even of what a user has cached', async () => {
    const server = await startGanesha({ squash: true });
    await server.run('chmod 777 .');
    const mounted = await mount(server);
    await mounted.run('mkdir -m 700 d; umask 77; echo secret | tee f d/g; cat f d/g', { user: users.alice });
    for (const script of ['cat f', 'echo x >>f', 'stat d/g', 'ls d', 'chmod 644 f']) {
      expect((await mounted.run(script, { check: false })).stderr).toMatch(/Permission denied|not permitted/);
    }
    await mounted.run('touch roots');
    expect(await output(server, 'stat -c %u roots')).not.toBe('0\n');
  });

  it.each(drivers)(
    'with driver=%s, setfattr fails with ENOTSUP, and cp -a and nfs41ctl still work',
    async (driver) => {
      const server = await startGanesha();
      await server.run('echo content >../marked; setfattr -n user.colour -v blue ../marked; touch f');
      const mounted = await mount(server, { options: `driver=${driver}` });
      for (const script of ['setfattr -n user.colour -v blue f', 'getfattr -n user.colour f']) {
        expect((await mounted.run(script, { check: false })).stderr).toContain('Operation not supported');
      }
      expect(await output(mounted, `cp -a ${server.directory}/../marked copy 2>&1; cat copy`)).toBe(
        'content\n',
      );
      expect(await mounted.ctl('status')).toContain(server.source);
    },
  );

  it('driver=fuse-native says in its status what it cannot do, and lets no other user in', async () => {
    const server = await startGanesha();
    const mounted = await mount(server, { options: 'driver=fuse-native' });
    expect(await mounted.ctl('status')).toMatch(/fuse-native[\s\S]*lock/i);
    const { stderr } = await mounted.run(['ls', mounted.path], { cwd: '/', user: users.bob, check: false });
    expect(stderr).toContain('Permission denied');
    await expect(mount(server, { options: 'driver=fuse-native,allow_other' })).rejects.toThrow(
      /nfs41-mount: .*allow_other/,
    );
  });
});
