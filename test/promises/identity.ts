// Mounts without root: with uid=, in a user namespace, and through a descriptor that root has mounted.
import { writeFile } from 'node:fs/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { killDaemonsInTheEnd } from '../cli/mount/launching.ts';
import { bin, mount, run, temporaryDirectory, users } from '../support/index.js';

const { alice, bob } = users;
const ownerOf = (...names: string[]) => `stat -c %u:%g ${names.join(' ')}`;

/** Runs a script in a mount namespace of its own, in which each user has an account and fuse.conf is ours. */
async function withAccounts(fuseConf: string, script: string) {
  const etc = temporaryDirectory('etc');
  await writeFile(`${etc}/passwd`, 'root:x:0:0::/:/bin/sh\nalice:x:1501:1501::/:/bin/sh\n');
  await writeFile(`${etc}/fuse.conf`, fuseConf);
  return `mount --bind ${etc}/passwd /etc/passwd; mount --bind ${etc}/fuse.conf /etc/fuse.conf\n${script}`;
}

const as = ({ uid, gid }) => `setpriv --reuid=${uid} --regid=${gid} --clear-groups`;
/** The commands of `user` get a readable copy of a private clone, so root's scripts ask for one too. */
const ROOT = { uid: 0, gid: 0 };

export function describeIdentity(startServer) {
  let server;
  beforeAll(async () => {
    server = await startServer();
    await server.run(
      `chmod 777 .; mkdir -m 700 theirs namesake; echo secret >theirs/f
       chown -R 4242:4343 theirs; chown 1501:1501 namesake`,
    );
  });
  const onDisk = async (...names: string[]) => (await server.run(ownerOf(...names))).stdout;
  const mountLine = (options: string, where: string) =>
    `${bin('nfs41-mount')} -o port=${server.port},retry=0,${options} ${server.source} ${where}`;

  /** `$M` is a directory of alice's, and is unmounted when the script ends. */
  async function isolated(script: string, { user = ROOT, unshare = '-m' } = {}) {
    const path = temporaryDirectory('mount');
    await run(['chown', '1501:1501', path]);
    killDaemonsInTheEnd(path);
    const text = `trap 'cd /; umount -l $M 2>/dev/null || true' EXIT\n${script}`;
    return (await run(text, { user, env: { M: path }, wrapper: ['unshare', unshare], timeout: 120_000 }))
      .stdout;
  }

  describe('uid= and gid=', () => {
    test("a user's calls go out as that identity, whose files show as the user's own", async () => {
      const script = `${as(alice)} ${mountLine('uid=4242,gid=4343', '$M')}
        ${as(alice)} bash -ec 'cd $M; cat theirs/f; touch made; cp -p made copied; chown 1501:1501 made
          ${ownerOf('theirs', 'made', 'namesake', '.')}; ls namesake 2>/dev/null || echo refused'
        ${as(bob)} ls $M 2>/dev/null || echo private`;
      expect(await isolated(await withAccounts('', script))).toBe(
        'secret\n1501:1501\n1501:1501\n65534:65534\n0:0\nrefused\nprivate\n',
      );
      expect(await onDisk('made', 'copied')).toBe('4242:4343\n4242:4343\n');
    });

    test('a user may give allow_other where fuse.conf allows it, and is told of fuse.conf elsewhere', async () => {
      const line = `${as(alice)} ${mountLine('uid=4242,allow_other', '$M')}`;
      expect(await isolated(await withAccounts('', `${line} 2>&1 || echo $?`))).toMatch(
        /put user_allow_other in \/etc\/fuse.conf.*\n32\n$/,
      );
      await isolated(await withAccounts('user_allow_other\n', `${line}; ${as(bob)} touch $M/theirs/bobs`));
      expect(await onDisk('theirs/bobs')).toBe('4242:1501\n');
    });

    test("without them, allow_other gives each user that user's own rights", async () => {
      const script = `${as(alice)} ${mountLine('allow_other', '$M')}; ${as(alice)} touch $M/namesake/hers
        ${as(bob)} touch $M/his; ${as(bob)} stat $M/namesake/hers 2>/dev/null || echo refused`;
      expect(await isolated(await withAccounts('user_allow_other\n', script))).toBe('refused\n');
      expect(await onDisk('namesake/hers', 'his')).toBe('1501:1501\n1502:1502\n');
    });

    test.each(['kernel', 'fuse-native'])("root's mount is private too, under driver=%s", async (driver) => {
      const mounted = await mount(server, { options: `uid=4242,gid=4343,driver=${driver}` });
      expect((await mounted.run(`touch theirs/${driver}; ${ownerOf('theirs/f')}`)).stdout).toBe('0:0\n');
      expect(await onDisk(`theirs/${driver}`)).toBe('4242:4343\n');
      await expect(run(['ls', mounted.path], { user: bob })).rejects.toThrow('Permission denied');
      await mounted.unmount();
    });
  });

  describe('in a user namespace', () => {
    const inside = { user: alice, unshare: '-Urm' };

    test("calls carry the IDs outside it, and a directory of an unmapped owner's can be written", async () => {
      const script = `${mountLine('', '$M')}; cd $M
        touch rootless namesake/f; chown 0:0 rootless; ${ownerOf('rootless')}
        cat theirs/f 2>/dev/null || echo refused`;
      expect(await isolated(script, inside)).toBe('0:0\nrefused\n');
      expect(await onDisk('rootless', 'namesake/f')).toBe('1501:1501\n1501:1501\n');
    });

    test('uid= still decides', async () => {
      await isolated(`${mountLine('uid=4242', '$M')}; touch $M/theirs/rootless`, inside);
      expect(await onDisk('theirs/rootless')).toBe('4242:1501\n');
    });

    test('a descriptor that was mounted inside it is served with the IDs outside', async () => {
      const script = `exec 3<>/dev/fuse
        mount -i -t fuse.nfs41 -o fd=3,rootmode=40000,user_id=0,group_id=0 nfs $M
        ${mountLine('', '/dev/fd/3')}; exec 3>&-; touch $M/inner; ${ownerOf('$M/inner')}`;
      expect(await isolated(script, inside)).toBe('0:0\n');
      expect(await onDisk('inner')).toBe('1501:1501\n');
    });
  });

  describe('/dev/fd/N', () => {
    const mountedByRoot = `exec 7<>/dev/fuse
      mount -i -t fuse.nfs41 -o fd=7,rootmode=40000,user_id=1501,group_id=1501,allow_other nfs $M`;

    test.each([
      ['plain', '', '/dev/fd/7'],
      ['namespaced', 'unshare -Ur', '/proc/self/fd/7'],
      ['contained', 'unshare -Urm', '/dev/fd/7'],
    ])('a %s daemon without privilege serves each user as that user', async (name, wrapper, point) => {
      const script = `${mountedByRoot}
        ${as(alice)} ${wrapper} ${mountLine('', point)}; exec 7>&-
        ${as(alice)} touch $M/namesake/${name}; ${as(bob)} touch $M/${name}; ${ownerOf(`$M/${name}`)}
        ${as(bob)} stat $M/namesake/${name} 2>/dev/null || echo refused`;
      expect(await isolated(script)).toBe('1502:1502\nrefused\n');
      expect(await onDisk(`namesake/${name}`, name)).toBe('1501:1501\n1502:1502\n');
    });

    test('with uid= it is private although the mounter allowed others, and umount ends the daemon', async () => {
      const script = `${mountedByRoot}
        ${as(alice)} ${mountLine('uid=4242,gid=4343 --foreground', '/dev/fd/7')} & exec 7>&-
        ${as(alice)} touch $M/theirs/inherited
        ${as(bob)} cat $M/theirs/f 2>/dev/null || echo private
        ${as(alice)} ${bin('nfs41ctl')} status $M | grep -o -e nosuid -e uid=4242
        umount $M; wait $!`;
      // The mounter gave no nosuid, so status must not claim it.
      expect(await isolated(script)).toBe('private\nuid=4242\n');
      expect(await onDisk('theirs/inherited')).toBe('4242:4343\n');
    });

    test('one that is not /dev/fuse, not mounted or served before is refused in one line', async () => {
      const attempt = `${mountLine('', '/dev/fd/7')} 2>&1 || echo $?`;
      const script = `exec 7</dev/null; ${attempt}; exec 7<>/dev/fuse; ${attempt}
        ${mountedByRoot}
        ${mountLine('ro --foreground', '/dev/fd/7')} 2>/dev/null &
        ls $M >/dev/null; kill $!; wait $!; ${attempt}`;
      expect(await isolated(script)).toMatch(
        /^.*not an inherited descriptor.*\n1\n.*is not mounted.*\n32\n.*has had a daemon already.*\n32\n$/,
      );
    });
  });
}
