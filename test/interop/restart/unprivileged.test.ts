import { chownSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { launch, processesOf, SILENT_SUCCESS } from '../../cli/mount/launching.ts';
import { bin, isMounted, run, startGanesha, temporaryDirectory, waitFor } from '../../support/index.js';

/** fusermount3 takes only a user who is in /etc/passwd. */
const NOBODY = { uid: 65534, gid: 65534 };

test('a mount made without root outlives a kill, and its user can restart and remount it', async () => {
  const [path, user] = [temporaryDirectory(), NOBODY];
  const server = await startGanesha();
  chownSync(path, user.uid, user.gid);
  await server.run('mkdir -m 777 hers');
  expect(await launch(server.source, path, `port=${server.port}`, { user })).toMatchObject(SILENT_SUCCESS);
  const ctl = (...words: string[]) => run([bin('nfs41ctl'), ...words, path], { user });
  const status = async () => JSON.parse((await ctl('status', '--json')).stdout);
  const script = `exec 3>${path}/hers/f; echo one >&3; kill -KILL ${(await status()).daemonPid}; echo two >&3
    ${bin('nfs41ctl')} restart ${path}; echo three >&3
    ${bin('nfs41-mount')} -o remount,cachesize=16M ${path}; echo four >&3`;
  await run(script, { user });
  expect(readFileSync(`${server.directory}/hers/f`, 'utf8')).toBe('one\ntwo\nthree\nfour\n');
  expect(await status()).toMatchObject({ restarts: 3, options: expect.arrayContaining(['cachesize=16M']) });
  await run([bin('nfs41ctl'), 'restart', path]);
  process.kill((await status()).daemonPid, 'SIGTERM');
  await waitFor(() => processesOf(path).length === 0);
  expect(isMounted(path)).toBe(false);
});
