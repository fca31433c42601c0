import { expect, test } from 'vitest';
import { attempt, describeRights, permissionsOf } from '../../promises/rights-cases.ts';
import { mount, startGanesha, users } from '../../support/index.js';
import { daemon, startSite } from '../../support/security.js';

const { alice, bob, carol } = users;
const OWNS_WHAT_IT_MAKES = 'umask 77; echo mine >f; chmod 400 f; cat f';

describeRights(startGanesha);

function squashingAll() {
  const exportSettings = `CLIENT { Clients = *; Squash = All_Squash; Anonymous_Uid = ${carol.uid}; Anonymous_Gid = ${carol.gid}; }`;
  return startGanesha({ exportSettings });
}

test("the server checks where it takes all users for the export's owner", async () => {
  const server = await squashingAll();
  await server.run(`chown ${carol.uid} .; chmod 755 .`);
  const mounted = await mount(server);
  expect(await permissionsOf(mounted)).toBe('server');
  expect(await attempt(mounted, bob, OWNS_WHAT_IT_MAKES)).toBe('mine\n');
});

test('where squashing shows only later, the log names the remedy once', async () => {
  const server = await squashingAll();
  await server.run('chmod 777 .');
  const mounted = await mount(server);
  await mounted.run('mkdir one two', { user: bob });
  await mounted.unmount();
  expect(mounted.log().match(/mount with -o permissions=server/g)).toHaveLength(1);
});

test('the server checks where owners have names that this machine does not know', async () => {
  const server = await startGanesha({ namedOwners: true });
  await server.run('chmod 777 .');
  const mounted = await mount(server, { options: 'domain=elsewhere.test' });
  expect(await permissionsOf(mounted)).toBe('server');
  expect(await attempt(mounted, { uid: 1, gid: 1 }, OWNS_WHAT_IT_MAKES)).toBe('mine\n');
});

test('the server checks under Kerberos', async () => {
  const site = await startSite();
  const server = await startGanesha({ realm: site.realm });
  await server.run('chmod 777 .');
  const mounted = await site.mount(server, 'sec=krb5');
  await site.kinit(daemon);
  expect(await mounted.ctl('status')).toMatch(/^permissions +server \(Kerberos/m);
  expect(await attempt(mounted, daemon, OWNS_WHAT_IT_MAKES)).toBe('mine\n');
});

test('the server checks under sec=none', async () => {
  const server = await startGanesha({ flavours: ['none'] });
  await server.run('chmod 777 .');
  const mounted = await mount(server, { options: 'sec=none' });
  expect(await permissionsOf(mounted)).toBe('server');
  expect(await attempt(mounted, alice, OWNS_WHAT_IT_MAKES)).toBe('mine\n');
});

test('a user gets in through a group that only the server knows', async () => {
  const server = await startGanesha({ exportSettings: 'Manage_Gids = true;' });
  // The server's passwd gives user 1 the group 1, which the process lacks.
  await server.run('mkdir -m 750 d; echo x >d/f; chmod 640 d/f; chgrp -R 1 d');
  const mounted = await mount(server);
  expect(await permissionsOf(mounted)).toBe('kernel');
  await mounted.run('ls -lR');
  expect(await attempt(mounted, { uid: 1, gid: bob.gid }, 'ls d; cat d/f')).toBe('f\nx\n');
  expect(await attempt(mounted, { uid: 2, gid: 2 }, 'cat d/f')).toContain('Permission denied');
});
