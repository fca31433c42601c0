import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import {
  describeCloseToOpen,
  describeLocksBetweenMounts,
  holdOpen,
  output,
} from '../../behaviour/two-mounts.js';
import {
  mount,
  mountWithKernel,
  run,
  startKnfsd,
  startProxy,
  temporaryDirectory,
  users,
  waitFor,
} from '../../support/index.js';

const { alice, bob, carol } = users;

describeCloseToOpen('two mounts of knfsd', startKnfsd, { entries: 500 });
describeLocksBetweenMounts('locks on knfsd', startKnfsd);

describe('on knfsd, beside the kernel client', () => {
  let server;
  let proxy;
  let ours;
  let kernel;
  beforeAll(async () => {
    server = await startKnfsd();
    await server.run(
      `chmod 777 .; echo old | tee read recalled written dated private owned acl group
       chown ${alice.uid} private owned acl; chmod 600 private owned acl; chgrp 1600 group; chmod 640 group`,
    );
    proxy = await startProxy(server);
    ours = await mount(proxy);
    kernel = await mountWithKernel(server);
  }, 900_000);

  /** The kind of delegation that the server lists for a file: 'r', 'w', or undefined. */
  async function delegationOf(name) {
    const lines = (await server.states()).split('\n');
    const line = lines.find(
      (line) => line.includes('type: deleg') && line.includes(`${server.path}/${name}"`.slice(1)),
    );
    return line && (/access: \S*w/.test(line) ? 'w' : 'r');
  }

  // knfsd grants none until it has tried the backchannel, and none for a while after a recall.
  const earnDelegation = (name, user) =>
    waitFor(async () => (await ours.run(['cat', name], { user })) && delegationOf(name), {
      what: `a delegation of ${name}`,
    });

  it('opening, reading and closing a delegated file 1,000 times sends nothing but lease renewals', async () => {
    expect(await earnDelegation('read')).toBe('r');
    const read = () => readFile(join(ours.path, 'read'), 'utf8');
    await read();
    proxy.reset();
    for (let turn = 0; turn < 1000; turn++) expect(await read()).toBe('old\n');
    expect(proxy.calls.map((call) => call.operations.join()).filter((call) => call !== 'SEQUENCE')).toEqual(
      [],
    );
    expect(await delegationOf('read')).toBe('r');
  });

  it("the kernel client's write recalls our delegation, which we return, and we then read the new bytes", async () => {
    await earnDelegation('recalled');
    proxy.reset();
    await kernel.run('echo newer bytes >recalled');
    // A delegation that we failed to return would have been revoked after a lease.
    expect([proxy.count('CB_RECALL'), proxy.count('FREE_STATEID')]).toEqual([1, 0]);
    expect(proxy.count('DELEGRETURN')).toBeGreaterThan(0);
    expect(await output(ours, 'cat recalled')).toBe('newer bytes\n');
  });

  it("a time that we set under a write delegation outlasts the kernel client's stat", async () => {
    await ours.run('echo new 1<>dated; touch -d @1000000000 dated');
    expect(await delegationOf('dated')).toBe('w');
    expect(await output(kernel, 'stat -c %Y dated')).toBe('1000000000\n');
    expect(await output(server, 'stat -c %Y dated')).toBe('1000000000\n');
  });

  it('the kernel client sees what we wrote under a write delegation, and is refused the lock that we took under it', async () => {
    const holder = await holdOpen(join(ours.path, 'written'));
    expect(await delegationOf('written')).toBe('w');
    proxy.reset();
    await holder.call('lock', 'write');
    await holder.call('writeSync', 'not flushed\n');
    expect(proxy.count('LOCK')).toBe(0);
    expect(await output(kernel, 'cat written')).toBe('not flushed\n');
    expect((await kernel.run('flock -n written true', { check: false })).status).toBe(1);
    await holder.kill();
    await kernel.run('flock -w 60 written true');
  });

  it("a delegation that one user's open earned gives another no access", async () => {
    await earnDelegation('private', alice);
    for (const script of ['cat private', 'echo x >>private']) {
      expect((await ours.run(script, { user: bob, check: false })).stderr).toContain('Permission denied');
    }
    await ours.run('cat <>owned', { user: alice });
    expect(await delegationOf('owned')).toBe('w');
    for (const script of ['cat owned', 'echo x >>owned']) {
      expect((await ours.run(script, { user: bob, check: false })).stderr).toContain('Permission denied');
    }
  });

  it('a user whose access comes only from a supplementary group gets in', async () => {
    expect(await output(ours, 'cat group', { user: { ...bob, groups: [1600] } })).toBe('old\n');
    expect((await ours.run('cat group', { user: bob, check: false })).stderr).toContain('Permission denied');
  });

  it('a user whose access comes only from an ACL gets in, until nfs4_setfacl takes it away', async () => {
    const read = (user) => ours.run('cat acl', { user, check: false });
    expect((await read(bob)).status).toBe(1);
    await ours.run(`nfs4_setfacl -a A::${bob.uid}:R acl`, { user: alice });
    const acl = await output(ours, 'nfs4_getfacl acl');
    expect(acl).toMatch(new RegExp(`^A::${bob.uid}:r`, 'm'));
    expect(await output(kernel, 'nfs4_getfacl acl')).toBe(acl);
    expect([(await read(bob)).stdout, (await read(carol)).status]).toEqual(['old\n', 1]);
    await ours.run(`nfs4_getfacl acl | grep -v ${bob.uid} | nfs4_setfacl -S - acl`, { user: alice });
    expect((await read(bob)).status).toBe(1);
  });

  it.each(['cp -a', 'rsync -aX'])('%s keeps extended attributes, in and out', async (copy) => {
    const local = temporaryDirectory();
    const name = copy.split(' ')[0];
    await run(
      'mkdir tree; echo x >tree/f; setfattr -n user.colour -v blue tree/f; setfattr -n user.raw -v 0x00ff tree',
      { cwd: local },
    );
    await ours.run(
      `mkdir ${name}; ${copy} ${local}/tree ${name}/; mkdir ${local}/back; ${copy} ${name}/tree ${local}/back/`,
    );
    const dump = 'getfattr -d -e hex tree tree/f';
    const expected = (await run(dump, { cwd: local })).stdout;
    expect(expected).toContain('user.raw=0x00ff');
    expect(await output(server, `cd ${name}; ${dump}`)).toBe(expected);
    expect((await run(dump, { cwd: join(local, 'back') })).stdout).toBe(expected);
  });

  it('a write costs no round trip for security.capability', async () => {
    proxy.reset();
    await ours.run('for n in $(seq 100); do echo $n; done >lines');
    expect(proxy.count('GETXATTR')).toBe(0);
    expect(proxy.count()).toBeLessThan(10);
  });
});

it('squashed root gets no more from knfsd than it gives, even under a delegation', async () => {
  const server = await startKnfsd({ squash: true });
  await server.run('chmod 777 .');
  const mounted = await mount(server);
  await mounted.run('umask 77; echo secret >f; cat f', { user: alice });
  for (const script of ['cat f', 'echo x >>f']) {
    expect((await mounted.run(script, { check: false })).stderr).toContain('Permission denied');
  }
  await mounted.run('touch roots');
  expect(await output(server, 'stat -c %U roots')).toBe('nobody\n');
});
