import { expect, test } from 'vitest';
import { mount, startReferenceServer, users } from '../support/index.js';
import { attempt, DENIED, describeRights, permissionsOf } from './rights-cases.ts';

const { alice } = users;

describeRights(startReferenceServer);

test.each([
  ['kernel', `chown ${alice.uid} .; chmod 755 .`, ''],
  ['server', 'chown 65534 .', ''],
  ['kernel', 'chown 65534 .', 'permissions=kernel'],
  ['server', 'true', 'driver=fuse-native'],
])('the %s checks after "%s" with "%s"', async (checker, prepare, options) => {
  const server = await startReferenceServer();
  await server.run(prepare);
  expect(await permissionsOf(await mount(server, { options }))).toBe(checker);
});

test('fuse-native passes permissions=kernel on', async () => {
  const mounted = await mount(await startReferenceServer(), {
    options: 'driver=fuse-native,permissions=kernel',
  });
  expect((await mounted.run(['findmnt', '-no', 'OPTIONS', mounted.path])).stdout).toContain(
    'default_permissions',
  );
});

test('a squashed root reaches no cached name in a private directory', async () => {
  const server = await startReferenceServer({ squash: true });
  await server.run('chmod 777 .');
  const mounted = await mount(server);
  await mounted.run('mkdir -m 700 d; mkdir d/open; echo secret >d/open/f; cat d/open/f', { user: alice });
  for (const script of ['stat d/open', 'cat d/open/f', 'ls d']) {
    expect(await attempt(mounted, undefined, script)).toMatch(DENIED);
  }
  await mounted.run('echo mine >f; chmod 600 f; cat f');
});
