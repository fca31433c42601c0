import { beforeAll, describe, expect, test } from 'vitest';
import { attempt, DENIED, describeRights, node } from '../../promises/rights-cases.ts';
import { mount, run, startKnfsd, startProxy, temporaryDirectory, users } from '../../support/index.js';

const { alice, bob, carol } = users;
const TEAM = 1600;

describeRights(startKnfsd);

describe('with ACLs', () => {
  let server;
  let proxy;
  let a;
  beforeAll(async () => {
    server = await startKnfsd();
    await server.run('chmod 777 .');
    proxy = await startProxy(server);
    a = await mount(proxy, { options: 'actimeo=600' });
  });

  test('a user or group that an ACL admits gets in at once, and nobody else', async () => {
    await a.run('umask 77; mkdir in; echo x >in/f; mkfifo in/p', { user: alice });
    const use = 'cat in/f; ls in; : <>in/p; echo y >in/new; rm in/new; test -r in/f';
    expect(await attempt(a, bob, use)).toMatch(DENIED);
    await server.run(`setfacl -R -m u:${bob.uid}:rwX,g:${TEAM}:rwX in`);
    for (const user of [bob, { ...carol, groups: [TEAM] }])
      expect(await attempt(a, user, use)).toBe('x\nf\np\n');
    expect(await attempt(a, carol, use)).toMatch(DENIED);
    await server.run('setfacl -b in/f');
    expect(await attempt(a, bob, 'cat in/f')).toMatch(DENIED);
  });

  test('a user is admitted by a new entry that leaves the mode as it was', async () => {
    await a.run('echo x >same; chmod 640 same; mkdir -m 750 same-d; touch same-d/f', { user: alice });
    for (const use of ['cat same', 'stat same-d/f']) expect(await attempt(a, bob, use)).toMatch(DENIED);
    await server.run(`setfacl -m u:${bob.uid}:rX same same-d`);
    await a.run('cat same; stat same-d/f', { user: bob });
  });

  test('a user whom an ACL denies reaches no cached name, FIFO or watch', async () => {
    await server.run(`mkdir out; touch out/f; mkfifo -m 666 out-p; setfacl -m u:${bob.uid}:- out out-p`);
    await a.run('ls; stat out/f; : <>out-p', { user: carol });
    for (const use of ['stat out/f', ': <>out-p', node("fs.watch('out').close()")]) {
      expect(await attempt(a, bob, use)).toMatch(DENIED);
    }
    await a.run('stat out/f', { user: carol });
  });

  test('a denial that is set through the mount holds at once', async () => {
    await a.run('mkdir now; touch now/f', { user: alice });
    await a.run('stat now/f', { user: bob });
    await a.run(`nfs4_setfacl -a D::${bob.uid}:rwx now`, { user: alice });
    expect(await attempt(a, bob, 'stat now/f')).toMatch(DENIED);
  });

  const ENTRIES = `u::rwx,u:${bob.uid}:r,u:${carol.uid}:-,g::x,g:${TEAM}:rw,g:1601:-,o::rx`;
  const show = async (place, path) => (await place.run(`getfacl -cn ${path}`)).stdout;

  test('getfacl and setfacl show and set what the server stores', async () => {
    const script = (name) =>
      `mkdir ${name}; setfacl -m ${ENTRIES} ${name}; setfacl -dm u:${bob.uid}:rwx ${name}`;
    await server.run(script('theirs'));
    await a.run(`${script('ours')}; ls`);
    const expected = await show(server, 'theirs');
    expect([await show(a, 'theirs'), await show(server, 'ours')]).toEqual([expected, expected]);
    expect((await a.run('ls -ld ours')).stdout).toMatch(/^drwxrwxr-x\+/);
    await server.run(`touch theirs-f; setfacl -m ${ENTRIES} theirs-f`);
    await a.run(`touch ours-f; setfacl -m ${ENTRIES} ours-f`);
    for (const [change, suffix] of [
      [`-x u:${bob.uid}`, ''],
      ['-b', '-f'],
    ]) {
      await server.run(`setfacl ${change} theirs${suffix}`);
      await a.run(`setfacl ${change} ours${suffix}`);
      expect(await show(server, `ours${suffix}`)).toBe(await show(server, `theirs${suffix}`));
    }
  });

  test('removing a default ACL, which knfsd ignores, does not pass for done', async () => {
    await a.run(`mkdir stays; setfacl -k stays; setfacl -dm u:${bob.uid}:r stays`);
    expect(await attempt(a, undefined, 'setfacl -k stays')).toContain('not permitted');
  });

  test('cp -a keeps an ACL within the mount and out of it', async () => {
    const local = temporaryDirectory();
    await server.run(`mkdir source; touch source/f source/plain; setfacl -m ${ENTRIES} source source/f`);
    await a.run(`ls; cp -a source copy; cp -a source ${local}/`);
    for (const name of ['', 'f', 'plain']) {
      const expected = await show(server, `source/${name}`);
      expect(await show(server, `copy/${name}`)).toBe(expected);
      expect(await show({ run }, `${local}/source/${name}`)).toBe(expected);
    }
  });

  test('an inherited ACL overrules the umask', async () => {
    await a.run(`mkdir heirs; setfacl -dm u:${bob.uid}:rw heirs; umask 77; echo x >heirs/f`, { user: alice });
    expect(await attempt(a, bob, 'echo y >>heirs/f; cat heirs/f')).toBe('x\ny\n');
  });

  test('ACLs come with a listing', async () => {
    await server.run(`mkdir many; cd many; touch $(seq 40); setfacl -m u:${carol.uid}:rw *`);
    await a.run('ls');
    proxy.reset();
    expect((await attempt(a, bob, 'ls -l many')).match(/\+/g)).toHaveLength(40);
    expect(proxy.count()).toBeLessThan(8);
  });

  test('an ACL too long for the kernel still admits its users and nobody else', async () => {
    const entries = Array.from({ length: 490 }, (_, index) => `u:${5000 + index}:r`).join();
    await server.run(`echo x >long; chmod 600 long; setfacl -m ${entries} long`);
    await a.run('ls');
    expect(await attempt(a, { uid: 5489 }, 'cat long')).toBe('x\n');
    expect(await attempt(a, bob, 'cat long')).toMatch(DENIED);
    expect(await attempt(a, undefined, `setfacl -m u:${bob.uid}:r long`)).toContain('not supported');
  });
});
