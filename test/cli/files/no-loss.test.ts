// Ways in which a copy or a move could end well and yet lose data.
import { renameSync, symlinkSync, unlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { setUp } from './rig.ts';

test('neither a file nor a link to it replaces that file', async () => {
  const { shell, put, content, directory } = await setUp();
  put('b/file', 'only copy');
  put('a/other');
  symlinkSync('../b/file', `${directory}/a/file`);
  const { stdout, stderr } = await shell(`
    for words in "cp $U/b/file $U/b" "cp -r $U/a/. $U/b" "mv $U/a/file $U/b" "mv $U/a/file $S/b"
    do nfs41 $words || echo $?; done`);
  expect(content('b/file')).toBe('only copy');
  expect(stdout).toBe('1\n1\n1\n1\n');
  expect(stderr.match(/same file/g)).toHaveLength(4);
});

test('a move keeps what has taken the name of a source meanwhile', async () => {
  const { shell, put, content, directory, proxy } = await setUp();
  put('d/log', 'x'.repeat(1 << 20));
  symlinkSync('log', `${directory}/d/link`);
  const seen = new Set<string>();
  proxy.onReply = (_, { operations }) => {
    if (operations.includes('READLINK') && !seen.has('link')) {
      seen.add('link');
      unlinkSync(`${directory}/d/link`);
      put('d/link', 'new');
    }
    if (operations.some((name) => /^READ(_WITH|$)/.test(name)) && !seen.has('log')) {
      seen.add('log');
      renameSync(`${directory}/d/log`, `${directory}/rotated`);
      put('d/log', 'new');
    }
  };
  const { stderr } = await shell('nfs41 mv $U/d .');
  expect([content('d/log'), content('d/link')]).toEqual(['new', 'new']);
  expect(stderr.match(/changed while it was copied/g)).toHaveLength(2);
});

// Node's own streams take a directory as they take a disk: one is empty, and the other drops all.
test('standard input and output of any kind are used, or the command fails', async () => {
  const { shell, put, content } = await setUp();
  put('file', 'x'.repeat(5000));
  const { stdout, status } = await shell(`
    nfs41 cat $U/file 1<. || echo $?
    (ulimit -f 1; nfs41 cat $U/file >short) || echo $?
    nfs41 cp - $U/file <. || echo $?
    seq 100000 >in; { read first; nfs41 cp - $U/rest; } <in; { echo $first; nfs41 cat $U/rest; } >out; cmp in out`);
  expect({ stdout, status }).toEqual({ stdout: '1\n1\n1\n', status: 0 });
  expect(content('file')).toHaveLength(5000);
});

test('a directory does not go into itself under another name', async () => {
  const { shell, put } = await setUp();
  put('d/sub/file', 'x');
  const { stdout, stderr } = await shell('nfs41 cp -r $S/d $U/d/sub || find $S -name file | wc -l');
  expect(stderr).toContain('into itself');
  expect(Number(stdout)).toBeLessThanOrEqual(2);
});
