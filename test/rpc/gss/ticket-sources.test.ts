import { mkdirSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { machinePrincipals, userCaches } from '../../../src/rpc/gss/ticket-sources.ts';
import { temporaryDirectory } from '../../support/index.js';

const uid = process.getuid?.() as number;

test("a keytab's principals are ranked as rpc.gssd ranks them", () => {
  const ranked = [
    'BOX$@R',
    'root/box.lan@R',
    'nfs/box.lan@R',
    'host/box.lan@R',
    'nfs/other@R',
    'host/other@R',
  ];
  expect(machinePrincipals(['alice@R', 'HTTP/box.lan@R', ...ranked.toReversed()], 'box.lan')).toEqual(ranked);
});

test('the default cache comes first, then the newest; links and caches of others are skipped', () => {
  const directory = temporaryDirectory('caches');
  const path = (name: string) => join(directory, name);
  for (const name of ['krb5cc_old', 'unrelated']) writeFileSync(path(name), '');
  utimesSync(path('krb5cc_old'), 1, 1);
  mkdirSync(path('krb5cc'));
  symlinkSync(path('unrelated'), path('krb5cc_link'));
  const own = [`DIR:${path('krb5cc')}`, `FILE:${path('krb5cc_old')}`];
  expect(userCaches(uid, 'KCM:', [directory, path('missing')])).toEqual(['KCM:', ...own]);
  expect(userCaches(uid, path('krb5cc_link'), [directory])).toEqual(own);
  expect(userCaches(uid + 1, `FILE:${path('krb5cc_old')}`, [directory])).toEqual([]);
});
