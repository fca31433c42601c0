import { writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { bin, freePort, run, start, temporaryDirectory, waitFor } from '../../support/index.js';
import { daemonsOf, expectFailure, killDaemonsInTheEnd, launch } from './launching.ts';

const closed = `port=${await freePort()}`;

describe.concurrent('a mount that cannot be made', () => {
  test.each([
    [
      'a closed port',
      '127.0.0.1:/',
      `${closed},retry=0`,
      32,
      /refused the connection; check that the NFS server/,
    ],
    [
      'a mistyped option',
      '127.0.0.1:/',
      `${closed},nconect=2`,
      1,
      /nconect=2 is unknown; did you mean nconnect/,
    ],
    ['an option with a line break', '127.0.0.1:/', `${closed},a\nb`, 1, /a\\x0ab is unknown/],
    ['IPv6 without brackets', '::1:/export', closed, 1, /needs brackets; write \[::1\]:\/export/],
    [
      'a log that cannot be opened',
      '127.0.0.1:/',
      `${closed},logfile=/no/such/log`,
      32,
      /cannot open the log/,
    ],
  ])('%s gives one line and leaves nothing', async (_, source, options, status, line) => {
    const path = temporaryDirectory();
    expectFailure(await launch(source, path, options), status, line, path);
  });

  test('a missing mount point is found before the server is waited for', async () => {
    const path = `${temporaryDirectory()}/missing`;
    expectFailure(await launch('127.0.0.1:/', path, closed), 32, /missing does not exist; create it/, path);
  });

  test('a missing /dev/fuse is named, with the way to get one', async () => {
    const path = temporaryDirectory();
    const before = [
      'unshare',
      '--mount',
      'sh',
      '-c',
      'mount -t tmpfs none /dev; mknod /dev/null c 1 3; exec "$@"',
      '-',
    ];
    expectFailure(
      await launch('127.0.0.1:/', path, closed, { before }),
      32,
      /\/dev\/fuse is missing; .*modprobe/,
      path,
    );
  });

  test.each([
    [[], /an export and a mount point are needed/],
    [['--forground', 'a:/', '/mnt'], /unknown option '--forground' \(did you mean --foreground\?\)/],
  ])('the words %j are a usage error', async (words, line) => {
    expectFailure(await run([bin('nfs41-mount'), ...words], { check: false }), 1, line, temporaryDirectory());
  });

  test('a closed port is named at once while it is waited for, and the daemon goes with its launcher', async () => {
    const path = temporaryDirectory();
    killDaemonsInTheEnd(path);
    const launcher = start([bin('nfs41-mount'), '-o', closed, '127.0.0.1:/', path]);
    await launcher.waitForOutput(/refused the connection;.*trying again for 2 min; retry=0/);
    expect(daemonsOf(path)).toHaveLength(1);
    process.kill(launcher.pid, 'SIGKILL');
    await waitFor(() => daemonsOf(path).length === 0);
  });
});

test.concurrent('the helper warns of an fstab line without _netdev, and finds suid there', async () => {
  const fstab = `${temporaryDirectory()}/fstab`;
  writeFileSync(fstab, 'a:/x /srv/my\\040data/ nfs41 ro,suid 0 0\na:/x /srv/good nfs41 ro,_netdev 0 0\n');
  const fake = (path: string) =>
    run([bin('mount.nfs41'), 'a:/x', path, '-fn', '-o', 'ro'], { env: { LIBMOUNT_FSTAB: fstab } });
  expect((await fake('/srv/my data')).stderr).toMatch(
    /warning: .* lacks _netdev.*\n.*would mount .* with suid,ro\n$/,
  );
  expect((await fake('/srv/good')).stderr).toBe('nfs41-mount: would mount a:/x on /srv/good with ro\n');
});
