import { expect, test } from 'vitest';
import { systemGroups, systemUsers } from '../../../src/sys/process/accounts.ts';
import { NOBODY, Owners } from '../../../src/vfs/server/owners.ts';

const owners = (domain) => new Owners(domain, { user: systemUsers, group: systemGroups });

test.each([
  ['0', 0],
  ['4294967294', 4294967294],
  ['4294967295', NOBODY],
  ['root@example.org', 0],
  ['daemon@EXAMPLE.org', 1],
  ['daemon', 1],
  ['root@elsewhere.org', NOBODY],
  ['no-such-user@example.org', NOBODY],
  ['root\0x@example.org', NOBODY],
  ['', NOBODY],
])('the owner %j is uid %i', (owner, uid) => {
  expect(owners('example.org').idOf('user', owner)).toBe(uid);
});

test("owners go out as numbers until the server refuses one, and then as names in the server's domain", () => {
  const map = owners(undefined);
  expect(map.switchToNames()).toBe(false);
  expect(map.idOf('group', 'daemon@lab.test')).toBe(1);
  expect(map.ownerOf('user', 1)).toBe('1');
  expect(map.switchToNames()).toBe(true);
  expect(map.ownerOf('user', 1)).toBe('daemon@lab.test');
  expect(map.ownerOf('user', 3999999)).toBe('3999999');
  expect(map.switchToNames()).toBe(false);
});
