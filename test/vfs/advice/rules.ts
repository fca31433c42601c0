// Rules and directories' advice on a real mount.
import { writeFileSync } from 'node:fs';
import { open, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { control, ctl } from '../../extensions/tools.ts';
import { bin, mount, run, temporaryDirectory, users } from '../../support/index.js';

export function describeRules(startServer) {
  describe('advice by path', () => {
    let server;
    let mounted;
    let rules: string;
    const hints = (file: string) => control(mounted, 'advice', file).hints.join();
    const advise = (words: string, options = {}) =>
      ctl(mounted, `advise ${words}`, { check: false, ...options });
    beforeAll(async () => {
      server = await startServer();
      rules = join(temporaryDirectory(), 'rules');
      writeFileSync(rules, 'db/** random\ndb/wal/** sequential_dontcache\n');
      mounted = await mount(server, { options: `advice=sequential_cache,advicefile=${rules}` });
      await mounted.run('mkdir -p db/wal other; echo | tee db/table db/wal/log other/file');
    });

    test('new files follow the last rule that matches, and others the mount', () => {
      expect(['db/table', 'db/wal/log', 'other/file'].map(hints)).toEqual([
        'random',
        'sequential_dontcache',
        'sequential_cache',
      ]);
    });

    test('an open file follows its own rename, and that of its directory', async () => {
      const at = (path: string) => join(mounted.path, path);
      await mounted.run('mkdir fresh');
      const file = await open(at('moving'), 'w');
      await rename(at('moving'), at('db/moving'));
      expect(hints('db/moving')).toBe('random');
      await rename(at('db/moving'), at('fresh/moving'));
      await rename(at('fresh'), at('db/wal/fresh'));
      expect(hints('db/wal/fresh/moving')).toBe('sequential_dontcache');
      await file.close();
    });

    test("a directory's advice outranks rules, a file's own outranks that, and the list shows all", async () => {
      await advise('db recently_used');
      await advise('db/table intent_to_write --length 4k');
      await mounted.run('echo > db/later');
      expect(['db/later', 'db/table'].map(hints)).toEqual(['recently_used', 'intent_to_write']);
      expect((await advise('--list .')).stdout).toBe(
        [
          'mount      sequential_cache',
          'line 1     random                db/**',
          'line 2     sequential_dontcache  db/wal/**',
          'directory  recently_used         db',
          'file       intent_to_write       db/table (4096 bytes from 0)\n',
        ].join('\n'),
      );
      for (const path of ['db', 'db/table', 'other/file']) control(mounted, 'advice:none', path);
      expect(['db/later', 'db/table', 'other/file'].map(hints)).toEqual(['random', 'random', '']);
    });

    test('another user sees no names, and may neither reload nor advise a directory of others', {
      tags: ['root'],
    }, async () => {
      const asAlice = (words: string) => advise(words, { user: users.alice });
      const [list, ...refused] = await Promise.all(['--list .', '--reload .', 'db random'].map(asAlice));
      expect(list.stdout).toBe('mount      sequential_cache\n');
      expect(refused.map(({ stderr }) => stderr)).toEqual([
        expect.stringContaining('only root and the user who mounted'),
        expect.stringContaining('may not write the directory'),
      ]);
    });

    test('a reload with a mistake names its line and keeps the rules, and a good one replaces them', async () => {
      writeFileSync(rules, 'db/** recently_used\nother/* quick\n');
      const { status, stderr } = await advise('--reload .');
      expect([status, stderr]).toEqual([
        1,
        expect.stringContaining(`${rules}, line 2: "quick" is not a hint`),
      ]);
      expect(hints('db/table')).toBe('random');
      writeFileSync(rules, `${`${'x'.repeat(100)} random\n`.repeat(999)}db/** recently_used\n`);
      expect((await advise('--reload .')).stdout).toBe(`1000 rules from ${rules} in force\n`);
      expect(hints('db/table')).toBe('recently_used');
      const listed = JSON.parse((await advise('--list --json db')).stdout);
      expect(listed.filter(({ source }) => source === 'rule')).toHaveLength(1000);
    });

    test('a mistake stops a mount', async () => {
      writeFileSync(rules, '\n\ndb\n');
      const options = `port=${server.port},advicefile=${rules}`;
      const words = [bin('nfs41-mount'), '-o', options, server.source, temporaryDirectory()];
      const { status, stderr } = await run(words, { check: false });
      expect([status, stderr]).toEqual([32, expect.stringMatching(/^.*rules, line 3: no hint follows.*\n$/)]);
    });
  });
}
