import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { uninstall } from '../../src/cli/setup/system-files.ts';
import { bin, run, temporaryDirectory, users } from '../support/index.js';

const setup = (root: string, settings = {}) =>
  run([bin('nfs41ctl'), 'setup', '--root', root], { check: false, ...settings });

test('setup neither replaces nor removes a file that it did not write', async () => {
  const root = temporaryDirectory();
  mkdirSync(`${root}/sbin`);
  writeFileSync(`${root}/sbin/mount.nfs41`, 'mine');
  expect(await setup(root)).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^[^\n]*was not written by setup;.*\n$/),
  });
  expect(uninstall(root)).toEqual(['nothing of setup is in place']);
  expect([readdirSync(root), readFileSync(`${root}/sbin/mount.nfs41`, 'utf8')]).toEqual([['sbin'], 'mine']);
});

test('setup without the right to write says to be root', { tags: ['root'] }, async () => {
  const result = await setup(temporaryDirectory(), { user: users.alice });
  expect(result).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^[^\n]*; run setup as root.*\n$/),
  });
});
