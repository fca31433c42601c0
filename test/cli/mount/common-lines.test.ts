// Lines that people bring from other clients, on a real mount.
import { beforeAll, expect, test } from 'vitest';
import { bin, mount, run, startReferenceServer, temporaryDirectory } from '../../support/index.js';
import { expectFailure, launch } from './launching.ts';

let server;
beforeAll(async () => {
  server = await startReferenceServer();
  await server.run('mkdir "my files"; echo hello >"my files/f"');
});

test('a URL mounts, and the options that the kernel shows for it mount again', async () => {
  const exported = server.source.replace(/^.*?:\//, '/');
  const first = await mount(server, { source: `nfs://127.0.0.1:${server.port}${exported}/my%20files` });
  const shown = (await run(['findmnt', '-no', 'OPTIONS', first.path])).stdout.trim();
  const second = await mount(server, { source: `:${exported}/my files`, options: `${shown},addr=127.0.0.1` });
  expect((await run(['cat', `${first.path}/f`, `${second.path}/f`])).stdout).toBe('hello\nhello\n');
});

test('-s does not mount in clear text when tls is asked for', async () => {
  const path = temporaryDirectory();
  expectFailure(await launch(server.source, path, `port=${server.port},sloppy,tls`), 1, /xprtsec=tls/, path);
});

test('a label reaches the kernel, which refuses one that it does not know', async () => {
  const path = temporaryDirectory();
  const result = await launch(server.source, path, `port=${server.port},context="no:such:label:s0:c1,c2"`);
  expectFailure(result, 32, /the kernel refused.*context="no:such:label:s0:c1,c2"/, path);
});

test('a label in a user namespace is refused with the reason', async () => {
  const words = [bin('nfs41-mount'), '-f', '-o', 'context=u:r:t:s0', 'nas:/x', '/mnt'];
  expect(await run(['unshare', '-Urm', ...words], { check: false })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^nfs41-mount: SELinux takes no context= in a user namespace; .*\n$/),
  });
});

test('-f prints the settings that would be in effect', async () => {
  const { stdout } = await run([bin('nfs41-mount'), '-f', '-o', 'uid=7,actimeo=9', 'nfs://nas:99/x', '/mnt']);
  expect(stdout).toMatch(/^vers=4,proto=tcp,port=99,.*,sec=sys,.*,uid=7,.*,acregmin=9,.*\n$/);
});
