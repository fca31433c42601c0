// Directories, names and removed files on a real mount, for any server.
import { constants } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { outcome, program } from '../faults/tools.ts';
import { mount, run, startProxy, temporaryDirectory, waitFor } from '../support/index.js';

const O_PATH = 0o10000000;
const { O_RDONLY, O_RDWR, O_DIRECTORY, O_NOFOLLOW } = constants;
const READERS = join(import.meta.dirname, 'directory-readers.js');

/** Runs a function of directory-readers.js in another process. */
async function reader(name: string, ...values) {
  const { stdout } = await run([process.execPath, READERS, name, ...values], { timeout: 500_000 });
  return JSON.parse(stdout);
}

export function describeNames(startServer) {
  test('NAME_MAX is 255, and a longer name is refused', async () => {
    const mounted = await mount(await startServer());
    expect((await mounted.run('getconf NAME_MAX .')).stdout).toBe('255\n');
    await mounted.run(['touch', 'n'.repeat(255)]);
    for (const command of ['stat', 'touch', 'mkdir', 'rm', `mv ${'n'.repeat(255)}`]) {
      const { stderr } = await mounted.run(`${command} ${'n'.repeat(256)}`, { check: false });
      expect(stderr).toContain('File name too long');
    }
  });

  test('a device works through its other links when the first is removed or replaced', async () => {
    const mounted = await mount(await startServer());
    const { stdout } = await mounted.run(`
      mkdir x y
      mknod x/a c 1 5; ln x/a y/b; ln x/a y/c; stat -c %h y/b y/c
      rm x/a; stat y/b y/c >/dev/null; stat -c '%h %t %T' y/b y/c
      touch y/new; mv y/new y/b; stat y/c >/dev/null; stat -c %h y/c; ls y`);
    expect(stdout).toBe('3\n3\n2 1 5\n2 1 5\n1\nb\nc\n');
  });

  test.each(['', 'actimeo=0'])('a directory that another client replaced is listed (%s)', async (options) => {
    const server = await startServer();
    const [a, b] = await Promise.all([mount(server, { options }), mount(server)]);
    const replace = (name) => b.run(`rm -r d; mkdir d; touch d/${name}`);
    await a.run('mkdir d; ls d');
    await replace('second');
    expect((await a.run('ls d')).stdout).toBe('second\n');
    // The next check lists nothing, since this open reads nothing.
    await a.run('sync d');
    await replace('third');
    expect((await a.run('echo d/*')).stdout).toBe('d/third\n');
    await b.run('rm -r d');
    expect((await a.run('ls d', { check: false })).stderr).toContain('No such file');
  });
}

export function describeRemoved(startServer) {
  describe('what is removed while a process holds it', () => {
    test('a FIFO still carries data', async () => {
      const mounted = await mount(await startServer());
      const { stdout } = await mounted.run('mkfifo p; exec 3<>p; rm p; echo x >&3; grep -m 1 x <&3');
      expect(stdout).toBe('x\n');
    });

    test('every kind of file answers as on a local disk', async () => {
      const mounted = await mount(await startServer());
      const holder = program();
      const kinds = [
        ['mkfifo', O_RDWR],
        ['mkdir', O_RDONLY | O_DIRECTORY],
        ['mkdir', O_PATH],
        ['cp /etc/passwd', O_PATH],
        ['ln -s target', O_PATH | O_NOFOLLOW],
        ['device() { mknod $1 c 1 5; }; device', O_PATH],
      ];
      async function observe(cwd, make, flags, removal) {
        await run(`${make} held; ${make} other`, { cwd });
        const descriptor = await holder.call('openSync', join(cwd, 'held'), flags);
        const { ino } = await holder.call('fstatSync', descriptor);
        await run(removal, { cwd });
        const seen = [];
        const look = async () => {
          const stats = await holder.call('fstatSync', descriptor);
          const size = stats.mode & constants.S_IFREG ? stats.size : 0;
          seen.push([stats.ino === ino, stats.nlink, stats.mode, stats.uid, size, stats.mtimeMs === 5000]);
        };
        await look();
        seen.push(await outcome(holder.call('fchmodSync', descriptor, 0o640)));
        seen.push(await outcome(holder.call('fchownSync', descriptor, 4001, 4001)));
        seen.push(await outcome(holder.call('futimesSync', descriptor, 5, 5)));
        seen.push(await outcome(holder.call('statfsSync', `/proc/self/fd/${descriptor}`)));
        seen.push(await outcome(holder.call('readEntries', descriptor)));
        await look();
        await holder.call('closeSync', descriptor);
        await run('rm -rf held other', { cwd });
        return seen;
      }
      const local = temporaryDirectory('local');
      for (const [make, flags] of kinds) {
        for (const removal of ['rm -d held', 'mv -T other held']) {
          expect(await observe(mounted.path, make, flags, removal), `${make}; ${removal}`).toEqual(
            await observe(local, make, flags, removal),
          );
        }
      }
    });

    test('a working directory is empty, and can be left', async () => {
      const mounted = await mount(await startServer());
      const script =
        'mkdir d; cd d; rmdir ../d; ls -l; test -w .; stat -c %h .; ! touch f; cd -P ..; ls; echo left';
      expect((await mounted.run(script)).stdout).toBe('total 0\n0\nleft\n');
    });

    test('only its owner may change it', async () => {
      const mounted = await mount(await startServer());
      const { stdout } = await mounted.run(`
        mkfifo -m 644 p; chown 4001:4001 p; exec 3<>p; rm p; stat -L -c %h /dev/fd/3
        try() { setpriv --reuid $1 --regid $1 --clear-groups $2 /dev/fd/3 2>/dev/null && echo yes || echo no; }
        try 4002 'chmod 666'; try 4002 'chown 4002'; try 4002 'touch -c'; try 4001 'chown 4002'
        try 4001 'chmod 600'; stat -L -c '%a %u' /dev/fd/3`);
      expect(stdout).toBe('0\nno\nno\nno\nno\nyes\n600 4001\n');
    });

    test('a link that another client had made keeps it alive', async () => {
      const server = await startServer();
      const [a, b] = await Promise.all([mount(server), mount(server)]);
      const holder = program();
      await a.run('mkdir x y; echo data >x/f');
      const descriptor = await holder.call('openSync', join(a.path, 'x/f'), O_PATH);
      await b.run('ln x/f y/g');
      await a.run('rm x/f');
      expect(await holder.call('fstatSync', descriptor)).toMatchObject({ nlink: 1 });
      expect((await a.run('ls y; cat y/g')).stdout).toBe('g\ndata\n');
    });

    test('a bind mount of a replaced file keeps its data only while the file is open', async () => {
      const mounted = await mount(await startServer());
      const edit = (hold) => `
        echo old >conf; touch $IN; mount --bind conf $IN; ${hold}
        sed -i s/old/new/ conf; stat -c %s $IN; cat conf $IN`;
      const inNamespace = (script) =>
        mounted.run(['unshare', '--mount', 'bash', '-ec', script], {
          env: { IN: join(temporaryDirectory('bind'), 'in') },
          check: false,
        });
      const closed = await inNamespace(edit(''));
      expect(closed.stdout).toMatch(/^4\nnew\n(old\n)?$/);
      // A server may honour the handle for a little longer.
      if (closed.status !== 0) expect(closed.stderr).toMatch(/Stale file handle|No such file/);
      expect((await inNamespace(edit('exec 3<$IN'))).stdout).toBe('4\nnew\nold\n');
    });
  });

  test('rm -r does not meet the .nfs name of a file that was just closed', async () => {
    const proxy = await startProxy(await startServer());
    const mounted = await mount(proxy);
    const holder = program();
    await mounted.run('mkdir d; echo data >d/f');
    const descriptor = await holder.call('openSync', join(mounted.path, 'd/f'), 'r');
    await mounted.run('rm d/f');
    const removal = proxy.hold('REMOVE');
    await holder.call('closeSync', descriptor);
    await removal.arrived;

    // The removal is held until the listing has ended, or is seen to wait for it.
    let listed = false;
    const listing = mounted.start('echo $$; exec ls -A d');
    void listing.exited.then(() => {
      listed = true;
    });
    await listing.waitForOutput('\n');
    const pid = Number.parseInt(listing.stdout(), 10);
    let waits = 0;
    await waitFor(async () => {
      if (listed) return true;
      const { stdout } = await run(`cat /proc/${pid}/wchan`, { check: false });
      // Other calls get through meanwhile, so a listing that had been sent would have ended.
      await mounted.run('stat -f .');
      waits = stdout.includes('request_wait_answer') ? waits + 1 : 0;
      return waits === 5;
    });
    removal.release();
    await listing.succeeded();
    expect(listing.stdout()).toBe(`${pid}\n`);
    await mounted.run('rm -r d');
  });
}

export function describeBirthTime(startServer, serverHasIt: boolean) {
  test(`the birth time is ${serverHasIt ? "the server's" : 'missing, as on the server'}`, async () => {
    const server = await startServer();
    const mounted = await mount(server);
    await mounted.run(
      'echo a >f; mkdir d; ln -s f l; mknod c c 259 70000; echo b >>f; touch -d 1960-01-01 f',
    );
    const common = `stat -c '%n %f %h %u %g %s %t %T %.9Y %.9Z`;
    const { stdout } = await server.run(`${common} ${serverHasIt ? '%.9W' : '0.000000000'}' f d l c`);
    expect(stdout.includes(' 0.000000000')).toBe(!serverHasIt);
    // The second answer comes from the kernel's cache.
    expect((await mounted.run(`${common} %.9W' f d l c f d l c`)).stdout).toBe(stdout + stdout);
  });
}

export function describeLargeDirectories(startServer) {
  test('seekdir finds its name among 40,000 after those before it are removed', async () => {
    const server = await startServer();
    await reader('fill', join(server.directory, 'd'), 40_000);
    const mounted = await mount(server);
    const { total, expected, found } = await reader('seekAfterRemoving', join(mounted.path, 'd'));
    expect(total).toBe(40_000);
    expect(found).toEqual(expected);
  });

  test('40 readers of a changing directory see each name once, within the memory bound', async () => {
    const server = await startServer();
    // Long names take the most memory for the least work.
    await reader('fill', join(server.directory, 'd'), 8000, 255);
    const mounted = await mount(server, { options: 'cachesize=8M' });
    const results = await reader('readWhileChanging', join(mounted.path, 'd'), 40, 7000);
    expect(results).toEqual(Array(40).fill({ names: 8000, distinct: 8000, seeksRight: true }));
    const peakKib = mounted.peakMib() * 1024;
    expect(peakKib).toBeLessThanOrEqual((8 + 150) * 1024 + 8000);
  }, 500_000);
}
