import { expect, test } from 'vitest';
import { machineCredential, userCredential } from '../../../src/base/credential.ts';
import { identityOf } from '../../../src/cli/mount/identity.ts';
import { parseOptions } from '../../../src/cli/options/parse.ts';

/** As rootless Podman maps them. */
const RANGES = [
  { inside: 0, outside: 1000, count: 1 },
  { inside: 1, outside: 100_000, count: 65_536 },
];
const inContainer = (text: string) =>
  identityOf(parseOptions(text).options, machineCredential(0, 0), { user: RANGES, group: RANGES });

test('each user of a namespace goes out with the IDs outside it, and without the unmapped groups', () => {
  const { ids } = inContainer('');
  expect(ids.sentAs(userCredential(33, 0, [5, 65534]))).toEqual({
    uid: 100_032,
    gid: 1000,
    groups: [100_004],
  });
  const shown = [1000, 100_032, 165_535, 165_536, 0].map((id) => ids.toLocal('user', id, false));
  expect(shown).toEqual([0, 33, 65_536, 65534, 65534]);
  expect([ids.standIn.user, ids.misleads]).toEqual([65534, undefined]);
});

test('userns_ids=inside sends them as they are', () => {
  expect(inContainer('userns_ids=inside').ids.sentAs(userCredential(33, 0))).toMatchObject({
    uid: 33,
    gid: 0,
  });
});

test("under uid=, the server's user of our number is somebody else, but the one of our name is not", () => {
  const { ids, allowOther } = inContainer('uid=7');
  expect(ids.sentAs(userCredential(33, 33, [5]))).toEqual({ uid: 7, gid: 1000, groups: [] });
  expect([ids.toLocal('user', 7, false), ids.toLocal('user', 1000, false)]).toEqual([0, 65534]);
  expect([ids.toLocal('user', 1000, true), ids.toServer('user', 0), allowOther]).toEqual([0, 7, false]);
});

test('a mount counts as shared only where users with different rights can reach it', () => {
  const only = [{ inside: 0, outside: 1000, count: 1 }];
  const alone = (text: string) =>
    identityOf(parseOptions(text).options, machineCredential(0, 0), { user: only, group: only }).shared;
  expect(alone('')).toEqual({ own: false, inherited: false });
  expect(alone('mounter=outside').inherited).toBe(true);
  expect(inContainer('').shared).toEqual({ own: true, inherited: true });
  expect(inContainer('uid=7').shared).toEqual({ own: false, inherited: true });
  expect(inContainer('uid=7,allow_other').shared).toEqual({ own: false, inherited: false });
});
