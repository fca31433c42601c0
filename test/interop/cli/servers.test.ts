import { chmodSync, chownSync, readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { nameOf } from '../../../src/cli/options/option.ts';
import { OPTION_TABLE } from '../../../src/cli/options/table.ts';
import { daemonsOf, expectFailure, launch, SILENT_SUCCESS, unmount } from '../../cli/mount/launching.ts';
import { isMounted, run, startGanesha, temporaryDirectory, users, waitFor } from '../../support/index.js';

/** fusermount3 wants a user who is in /etc/passwd. */
const NOBODY = { uid: 65534, gid: 65534 };

async function expectWorkingMount(server, options: string, source = server.source) {
  const path = temporaryDirectory();
  expect(await launch(source, path, `${options},port=${server.port}`)).toMatchObject(SILENT_SUCCESS);
  await run(`echo ${path} >file`, { cwd: path });
  await unmount(path);
  expect(readFileSync(`${server.directory}/file`, 'utf8')).toBe(`${path}\n`);
}

describe('on Ganesha', () => {
  let server: Awaited<ReturnType<typeof startGanesha>>;
  beforeAll(async () => {
    server = await startGanesha();
  });

  test.each([
    'nfsvers=4.1,rsize=1048576,wsize=1048576,hard,timeo=600,retrans=2,noresvport,_netdev',
    'vers=4,minorversion=1,sec=sys,nconnect=4,noatime,nodiratime,intr,nolock,defaults',
    'rw,_netdev,nofail,x-systemd.automount',
    'soft,noac,nocto,lookupcache=none,rsize=1024,wsize=1024,slots=1,cachesize=8M,nodeleg,noextensions',
    'backchannel=dedicated,tag=7,advice=random,local_lock=all,domain=lab.test,sync,suid,dev,nosymfollow',
  ])('%s mounts as it stands', (options) => expectWorkingMount(server, options));

  test('an export with spaces, a comma, non-ASCII letters and a trailing slash mounts', async () => {
    await server.run(['mkdir', 'my files, été']);
    const below = { port: server.port, directory: `${server.directory}/my files, été` };
    await expectWorkingMount(below, 'rw', `${server.source}/my files, été/`);
  });

  test('a missing export is named', async () => {
    const path = temporaryDirectory();
    expectFailure(await launch('127.0.0.1:/nothing', path, `port=${server.port}`), 32, /\/nothing/, path);
  });

  test.each(['kernel', 'fuse-native'])(
    'a user who is not root mounts, works and unmounts, with driver=%s',
    async (driver) => {
      const [path, user] = [temporaryDirectory(), NOBODY];
      chownSync(path, user.uid, user.gid);
      chmodSync(server.directory, 0o777);
      const result = await launch(server.source, path, `port=${server.port},driver=${driver}`, { user });
      expect(result).toMatchObject(SILENT_SUCCESS);
      await run(`cd ${path}; mkdir ${driver}; echo mine >${driver}/f`, { user });
      expect((await server.run(`stat -c %u ${driver}/f; cat ${driver}/f`)).stdout).toBe(
        `${user.uid}\nmine\n`,
      );
      expect((await run(['ls', path], { user: users.bob, check: false })).stderr).toContain(
        'Permission denied',
      );
      await run(['fusermount3', '-u', path], { user });
      await waitFor(() => daemonsOf(path).length === 0);
      expect(isMounted(path)).toBe(false);
    },
  );

  test.each(['suid', 'dev'])('a user who is not root is refused %s by name', async (option) => {
    const path = temporaryDirectory();
    const result = await launch(server.source, path, `port=${server.port},${option}`, { user: users.alice });
    expectFailure(result, 1, new RegExp(`${option} needs root`), path);
  });
});

test('a server that speaks only 4.0 is named as such', async () => {
  const [server, path] = [await startGanesha({ minorVersions: [0] }), temporaryDirectory()];
  expectFailure(await launch(server.source, path, `port=${server.port}`), 32, /4\.1/, path);
});

test('a secure export takes root, and without a privileged port the error names the port', async () => {
  const [server, path] = [await startGanesha({ secure: true }), temporaryDirectory()];
  await expectWorkingMount(server, 'rw');
  const line = /privileged port \(below 1024\).*mount as root.*insecure/;
  expectFailure(await launch(server.source, path, `port=${server.port},noresvport`), 32, line, path);
  chownSync(path, users.alice.uid, users.alice.gid);
  expectFailure(
    await launch(server.source, path, `port=${server.port}`, { user: users.alice }),
    32,
    line,
    path,
  );
});

test('an IPv6 address in brackets mounts', async () => {
  await expectWorkingMount(await startGanesha({ address: '::1' }), 'proto=tcp6', '[::1]:/export');
});

test.each([
  ['man5/nfs.5', /^\.SH "MOUNT OPTIONS"(.*?)^\.SH "?nfs4 FILE/ms, /^\.TP.*\n\.B[IR]? (.*)/gm],
  ['man8/mount.8', /^\.SH "FILESYSTEM\\?-INDEPENDENT(.*?)^\.SH /ms, /^\.sp\n(\\fB.*)\n\.RS 4/gm],
])('every option in %s is in the table', (page, section, terms) => {
  const text = gunzipSync(readFileSync(`/usr/share/man/${page}.gz`)).toString();
  const words = [...(section.exec(text)?.[1] ?? '').matchAll(terms)]
    .flatMap(([, term]) => term.replace(/\\f.|\\&|["\\]/g, '').split(/\s*\/\s*|, (?:and )?/))
    .map((term) => term.trim().replace(/[=[ ].*/, ''));
  const known = OPTION_TABLE.flatMap(({ rows }) => rows.flatMap(({ forms }) => forms.map(nameOf)));
  expect(words.length).toBeGreaterThan(30);
  expect(words.filter((word) => !known.includes(word) && !/^x-/i.test(word))).toEqual([]);
});
