// What fetching ahead and opens under nocto must not change, on real mounts.
import { describe, expect, test } from 'vitest';
import { attempt, DENIED } from '../../promises/rights-cases.ts';
import { mount, startGanesha, startReferenceServer } from '../../support/index.js';
import { binUser, daemon, makeCertificates, startSite } from '../../support/security.js';

/** Each yields a server, and the way to mount it. */
const sites = {
  async Ganesha() {
    const server = await startGanesha();
    return { server, mountWith: (options) => mount(server, { options }) };
  },
  async 'Ganesha under Kerberos'() {
    const site = await startSite();
    const server = await startGanesha({ realm: site.realm });
    await Promise.all([site.kinit(daemon), site.kinit(binUser)]);
    return { server, mountWith: (options) => site.mount(server, `sec=krb5p,${options}`) };
  },
  async 'a server that delegates, under TLS'() {
    const files = await makeCertificates();
    const args = ['--tls-cert', files.pem('server'), '--tls-key', files.key('server')];
    const server = await startReferenceServer({ args });
    const tls = `xprtsec=tls,tls_ca=${files.pem('ca')},tls_name=localhost`;
    return { server, mountWith: (options) => mount(server, { options: `${tls},${options}` }) };
  },
};

async function unusedGuesses(mounted): Promise<number> {
  const { made, used } = JSON.parse(await mounted.ctl('stats', '--json')).guesses.files;
  return made - used;
}

describe.each(Object.entries(sites))('on %s', (_, start) => {
  test('a guess hides no change and admits no other user', async () => {
    const { server, mountWith } = await start();
    // Without delegations, close-to-open reads only large files ahead.
    await server.run(`chmod 755 .; mkdir d private
      for n in {10..29}; do seq $n 40000 | tee d/$n >private/$n; done
      chmod 600 private/*; chown -R ${daemon.uid} d private`);
    const [a, lazy] = await Promise.all([mountWith('actimeo=600'), mountWith('nocto,actimeo=600')]);
    const [b, asOwner] = [lazy, { user: daemon }];

    await a.run('ls d; cat d/1[0-7] >/dev/null', asOwner);
    expect(await unusedGuesses(a)).toBeGreaterThan(3);
    await b.run(
      'printf XX | dd of=d/18 conv=notrunc; echo new >d/n; mv d/n d/19; mv d/20 d/old; echo new >d/20; rm d/21',
      asOwner,
    );
    expect(await attempt(a, daemon, 'head -qn1 d/{18,19,20,22}; cat d/21')).toBe(
      'XX\nnew\nnew\n22\ncat: d/21: No such file or directory\n',
    );

    for (const mounted of [a, lazy]) {
      await mounted.run('ls private; cat private/1[0-7] >/dev/null', asOwner);
      expect(await unusedGuesses(mounted)).toBeGreaterThan(3);
      const { stdout, stderr } = await mounted.run('cat private/*', { user: binUser, check: false });
      expect([stdout, stderr.split('\n').filter((line) => DENIED.test(line)).length]).toEqual(['', 20]);
    }
    const sum = 'cat private/* | cksum';
    expect(await attempt(lazy, daemon, sum)).toBe((await server.run(sum)).stdout);
  });
});

test('under nocto, a file that was replaced under its cached start fails one read at most', async () => {
  const server = await startGanesha();
  await server.run('truncate -s 32M f');
  const [a, b] = await Promise.all([mount(server, { options: 'nocto,actimeo=600' }), mount(server)]);
  await a.run('head -c1 f');
  await b.run('echo new >n; mv n f');
  await attempt(a, undefined, 'tail -c1 f');
  expect(await attempt(a, undefined, 'tail -c4 f')).toBe('new\n');
});
