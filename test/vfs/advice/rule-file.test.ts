import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { hintsOf } from '../../../src/base/advice.ts';
import { Glob } from '../../../src/vfs/advice/glob.ts';
import { parseRules, readRules } from '../../../src/vfs/advice/rule-file.ts';

const parsed = (text: string | Buffer) =>
  parseRules(Buffer.from(text), 'rules').map(({ line, pattern, advice }) => [
    line,
    pattern,
    ...hintsOf(advice),
  ]);

test.each([
  ['pg_wal/**', ['pg_wal/1', 'pg_wal/a/b'], ['pg_wal', 'x/pg_wal/1', 'pg_wal2/1']],
  ['/logs/', ['logs/a/b'], ['logs']],
  ['./*.log', ['a.log', '.log', 'new\nline.log'], ['d/a.log', 'a.LOG']],
  ['**/*.log', ['a.log', 'd/e/a.log'], ['a.log/b']],
  ['a/**/**/b', ['a/b', 'a/x/y/b'], ['a/xb', 'ab']],
  ['?[0-9][!a-c][]-]', ['é1d]', '😀9z-'], ['/1d]', 'a1b]', 'a1/]']],
  ['\\*\\{', ['*{'], ['a{']],
])('%s matches what it should', (pattern, matching, others) => {
  const glob = new Glob(pattern);
  expect([...matching, ...others].filter((path) => glob.matches(path))).toEqual(matching);
});

test('a glob agrees with the regular expression for it', () => {
  const joined = (parts, separator) =>
    fc.array(parts, { minLength: 1, maxLength: 4 }).map((all) => all.join(separator));
  const name = joined(fc.constantFrom('a', 'b', '*', '?'), '').filter((each) => each !== '**');
  const patterns = joined(fc.oneof(name, fc.constant('**')), '/');
  const paths = joined(joined(fc.constantFrom('a', 'b'), ''), '/');
  const sourceOf = (part: string, index: number, all: string[]) => {
    const last = index === all.length - 1;
    if (part === '**') return last ? '.*' : '(.*/)?';
    return part.replaceAll('?', '[^/]').replaceAll('*', '[^/]*') + (last ? '' : '/');
  };
  const agrees = (pattern: string, path: string) =>
    new Glob(pattern).matches(path) ===
    new RegExp(`^${pattern.split('/').map(sourceOf).join('')}$`).test(path);
  fc.assert(fc.property(patterns, paths, agrees), { seed: 1, numRuns: 2000 });
});

test('patterns on which backtracking would never end are answered', () => {
  expect(new Glob(`${'*a'.repeat(500)}b`).matches('a'.repeat(4000))).toBe(false);
  expect(new Glob(`${'**/a/'.repeat(200)}b`).matches(`${'a/'.repeat(2000)}c`)).toBe(false);
});

const TEXT = `\ufeff# rules\r\n\r\n\t"my files/#1/**"\tRandom + Recently_Used # why\r\n'a b'/c\\ d NONE\rx#y prefetch,random`;

test.each([
  ['UTF-8', Buffer.from(TEXT)],
  ['UTF-16LE', Buffer.from(TEXT, 'utf16le')],
  ['UTF-16BE', Buffer.from(TEXT, 'utf16le').swap16()],
])('a byte-order mark, CRLF, tabs, letter case and quotes all work in %s', (_, bytes) => {
  expect(parsed(bytes)).toEqual([
    [3, 'my files/#1/**', 'random', 'recently_used'],
    [4, 'a b/c\\ d'],
    [5, 'x#y', 'random', 'prefetch'],
  ]);
});

test.each([
  ['a quick', '"quick" is not a hint'],
  ['a \x1b[2J', '"\\x1b[2J" is not a hint'],
  ['a # random', 'no hint follows'],
  ['a random sequential_cache', 'contradict'],
  ['"a b random', 'is not closed'],
  ['a[0-9 random', 'without its ]'],
  ['[z-a] random', 'backwards'],
  ['[[:digit:]] random', 'not supported'],
  ['*.{a,b} random', 'braces'],
  ['!a random', 'cannot be negated'],
  ['../a random', 'has .. in it'],
  ['"" random', 'empty'],
  ['a\0 random', 'not UTF-8'],
  [`${'a'.repeat(1025)} random`, 'over 1024 characters'],
])('mistake %# is refused in one line, which names its own', (line, words) => {
  const parse = () => parsed(`# first\nb random\n${line}\n`);
  expect(parse).toThrow(words);
  expect(parse).toThrow(/^rules, line 3: .+; .+$/);
});

test.each([
  ['/dev/null', 'is not a regular file'],
  ['/no/such/rules', 'cannot be read (no such file or directory)'],
])('%s is refused', (path, words) => expect(readRules(path)).rejects.toThrow(words));

test('the example for PostgreSQL tells tables from the log', () => {
  const rules = parseRules(readFileSync(new URL('../../../examples/postgresql.advice', import.meta.url)), '');
  const hints = (path: string) =>
    hintsOf(rules.findLast(({ glob }) => glob.matches(path))?.advice ?? 0).join();
  expect(['base/5/16384', '15/main/pg_wal/0001', 'base/pgsql_tmp/1'].map(hints)).toEqual([
    'recently_used',
    'sequential_dontcache',
    '',
  ]);
});
