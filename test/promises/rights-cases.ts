// No user gets in by a path on which the kernel does not ask the daemon, and none is kept out by an old mode.
import { beforeAll, describe, expect, test } from 'vitest';
import { mount, startProxy, users, waitFor } from '../support/index.js';

const { alice, bob } = users;
export const DENIED = /Permission denied|EACCES/;

export const node = (script: string) => [process.execPath, '-e', script];

/** What a command prints, whether or not it succeeds. */
export async function attempt(mounted, user, command): Promise<string> {
  const { stdout, stderr } = await mounted.run(command, { user, check: false, env: { LC_ALL: 'C' } });
  return stdout + stderr;
}

export async function permissionsOf(mounted): Promise<string> {
  return JSON.parse(await mounted.ctl('status', '--json')).permissions;
}

/** One process changes users between two calls, so that nothing has time to catch up. Prints how often bob got in. */
function afterHiding(name: string, prepare: string, hide: string, path: string) {
  return node(`
    const fs = require('node:fs');
    const as = (uid, action) => { process.seteuid(uid); try { return action(); } finally { process.seteuid(0); } };
    let reached = 0;
    for (let round = 0; round < 25; round++) {
      const d = '${name}' + round;
      as(${alice.uid}, () => { ${prepare} });
      as(${bob.uid}, () => fs.statSync(d + '/f'));
      as(${alice.uid}, () => { ${hide} });
      try {
        as(${bob.uid}, () => fs.statSync(d + '${path}'));
        reached++;
      } catch (error) {
        if (error.code !== 'EACCES') throw error;
      }
    }
    console.log(reached + '');`);
}

function namesArePrivateAtOnce(mounted: () => Awaited<ReturnType<typeof mount>>, prefix: string): void {
  const prepare = "fs.mkdirSync(d); fs.mkdirSync(d + '/private', 0o700); fs.writeFileSync(d + '/f', '')";
  test.each([
    ['chmod', 'fs.chmodSync(d, 0o700)', '/f'],
    ['rename', "fs.renameSync(d + '/f', d + '/private/f')", '/private/f'],
  ])('a cached name is private as soon as %s returns', async (call, hide, path) => {
    expect((await mounted().run(afterHiding(prefix + call, prepare, hide, path))).stdout).toBe('0\n');
  });
}

export function describeRights(startServer): void {
  let server;
  let proxy;
  let a;
  let b;
  beforeAll(async () => {
    server = await startServer();
    await server.run('chmod 777 .');
    proxy = await startProxy(server);
    a = await mount(proxy, { options: 'dev,actimeo=600' });
    b = await mount(server, { options: 'permissions=server' });
  }, 900_000);

  describe('by default', () => {
    test('status says that the kernel checks', async () => {
      expect(await permissionsOf(a)).toBe('kernel');
      expect(await a.ctl('status')).toMatch(/^permissions +kernel \(several users share the mount\)$/m);
    });

    test('a FIFO opens only as its mode allows, for its owner too', async () => {
      await a.run('mkfifo -m 600 fifo; mkfifo -m 400 readable', { user: alice });
      expect(await attempt(a, bob, ': <>fifo')).toMatch(DENIED);
      expect(await attempt(a, alice, ': <>readable')).toMatch(DENIED);
      expect(await attempt(a, alice, ': <>fifo')).toBe('');
    });

    test('a socket of mode 600 takes connections only from its owner', async () => {
      const listen =
        "process.umask(0o177); net.createServer((c) => c.end()).listen('socket', () => console.log('up'))";
      const listener = a.start(node(listen), { user: alice });
      await listener.waitForOutput('up');
      const connect = node(
        "net.connect('socket', () => console.log('in')).on('error', (e) => console.log(e.code))",
      );
      expect([await attempt(a, bob, connect), await attempt(a, alice, connect)]).toEqual([
        'EACCES\n',
        'in\n',
      ]);
      listener.kill();
    });

    test("root's device of mode 600 opens only for root", async () => {
      await a.run('mknod -m 600 zero c 1 5');
      expect(await attempt(a, bob, 'head -c 1 zero')).toMatch(DENIED);
      expect(await attempt(a, undefined, 'head -c 1 zero')).toBe('\0');
    });

    test('only its owner can watch a private directory or file', async () => {
      await a.run('umask 77; mkdir watched; touch watched-file', { user: alice });
      for (const path of ['watched', 'watched-file']) {
        const watch = node(`fs.watch('${path}').close()`);
        expect(await attempt(a, bob, watch)).toMatch(DENIED);
        expect(await attempt(a, alice, watch)).toBe('');
      }
    });

    namesArePrivateAtOnce(() => a, 'kernel-');

    test("refusing a user a private directory leaves its owner's working directory and the mounts below it", async () => {
      await a.run('mkdir -m 700 home; mkdir -p home/work/point', { user: alice });
      const refuse = `setpriv --reuid ${bob.uid} --regid ${bob.gid} --clear-groups stat ${a.path}/home/work/point`;
      const script = `cd home/work; mount -t tmpfs none point; echo kept >point/f
        ${refuse} 2>&1 | grep -c denied; ${process.execPath} -p 'process.cwd()'; cat point/f`;
      expect(await attempt(a, undefined, ['unshare', '--mount', 'bash', '-c', script])).toBe(
        `1\n${a.path}/home/work\nkept\n`,
      );
    });

    test.each([
      ['read a file', 'echo x >$0; chmod 600 $0', 'chmod 644 $0', 'cat $0'],
      ['write a file', 'echo x >$0', 'chmod 666 $0', 'echo y >>$0'],
      ['open a file that is now theirs', 'echo x >$0; chmod 600 $0', `chown ${bob.uid} $0`, 'cat $0'],
      ['search a directory', 'mkdir -m 700 $0; echo x >$0/f', 'chmod 711 $0', 'cat $0/f'],
      ['create in a directory', 'mkdir $0', 'chmod 777 $0', 'touch $0/new'],
      ['open a FIFO', 'mkfifo -m 600 $0', 'chmod 666 $0', ': <>$0'],
    ])('a user can %s as soon as another client allows it', async (name, make, allow, use) => {
      const on = (script: string) => ['bash', '-ec', script, name.replaceAll(' ', '-')];
      await a.run(on(make), { user: alice });
      expect(await attempt(a, bob, on(use))).toMatch(DENIED);
      await b.run(on(allow));
      await a.run(on(use), { user: bob });
    });

    test('a user can open a file that another holds open, each time that another client allows it', async () => {
      const holder = a.start('umask 77; echo x >held; exec 3<held; echo open; read', { user: alice });
      await holder.waitForOutput('open');
      const asBob = `setpriv --reuid ${bob.uid} --regid ${bob.gid} --clear-groups cat held`;
      const round = `chmod 644 ${b.path}/held; ${asBob}; chmod 600 ${b.path}/held; ${asBob} 2>/dev/null || true`;
      expect(await attempt(a, undefined, `for n in $(seq 20); do ${round}; done`)).toBe('x\n'.repeat(20));
      holder.kill();
    });

    test('a user cannot open a file once another client has forbidden it', async () => {
      await a.run('echo x >forbidden', { user: alice });
      expect(await attempt(a, bob, 'cat forbidden')).toBe('x\n');
      await b.run('chmod 600 forbidden');
      expect(await attempt(a, bob, 'cat forbidden')).toMatch(DENIED);
    });

    test('the kernel hears of a directory that another client has made private as soon as the mount does', async () => {
      await a.run('mkdir closing; touch closing/f', { user: alice });
      await a.run('stat closing/f; test -r closing', { user: bob });
      await b.run('chmod 700 closing');
      await a.run('touch closing/g', { user: alice });
      await waitFor(async () => (await attempt(a, bob, 'test -r closing || echo refused')) === 'refused\n');
      expect(await attempt(a, bob, 'stat closing/f')).toMatch(DENIED);
    });

    test("listing another user's files, and reading them, costs no call for permissions", async () => {
      await server.run(
        `mkdir tree; for n in $(seq 40); do echo $n >tree/$n; done; chown -R ${alice.uid} tree; chmod -R g+w tree`,
      );
      await a.run('ls >/dev/null');
      proxy.reset();
      expect(await attempt(a, bob, 'ls -l tree')).not.toContain('+');
      expect(proxy.count()).toBeLessThan(8);
      proxy.reset();
      await a.run('cat tree/*', { user: bob });
      const others = proxy.calls.filter(
        ({ operations }) => operations.includes('ACCESS') && !operations.includes('OPEN'),
      );
      expect(others.length).toBeLessThan(8);
    });

    test('cp -a keeps modes, and the umask applies', async () => {
      const script = `umask 027; mkdir from; touch from/f from/g; chmod 604 from/g; cp -a from to; stat -c %a to to/f to/g`;
      expect(await attempt(a, alice, script)).toBe('750\n640\n604\n');
    });
  });

  describe('with permissions=server', () => {
    test('status says so', async () => {
      expect(await permissionsOf(b)).toBe('server');
      expect(await b.ctl('status')).toMatch(/^permissions +server \(set by -o permissions\)$/m);
    });

    namesArePrivateAtOnce(() => b, 'server-');
  });
}
