import { existsSync, readdirSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { bin, start } from '../../support/index.js';
import { setUp } from './rig.ts';

const quiet = { status: 0, stderr: '' };

test('a tree goes up, is moved and comes back with its names, links, modes and times', async () => {
  const { shell } = await setUp();
  const outcome = await shell(`
    mkdir -p tree/a/empty; seq 400000 >tree/a/large; : >tree/none; echo odd >tree/$'\\xff\\n'; ln -s ../nowhere tree/a/link
    chmod 4751 tree/a/large; chmod 555 tree/a/empty; touch -d @1000000000.123456 tree/none
    facts() { (cd $1; find . -printf '%p %M %l %.17T@\\n' | sort); }
    nfs41 cp -rp tree $U/; diff <(facts tree) <(facts $S/tree)
    nfs41 mv $U/tree $U/renamed
    nfs41 mv --json $U/renamed back; diff <(facts tree) <(facts back); diff -r --no-dereference tree back; ls -A $S`);
  expect(outcome).toMatchObject(quiet);
  expect(JSON.parse(outcome.stdout)).toMatchObject({ files: 4, directories: 3, errors: [] });
});

test('it lists, reads, makes and removes, and a name cannot steer the terminal', async () => {
  const { shell, put, proxy } = await setUp();
  put('d/\x1b[2J\u009b', 'abc');
  put('d/.hidden');
  const { stdout, ...outcome } = await shell(`
    echo piped | nfs41 cp - $U/d/in; nfs41 -o port=${proxy.port} cp 127.0.0.1:/d/in -
    nfs41 ls -l $U/d | cut -d' ' -f1,7-; nfs41 mkdir -p $U/x/y; nfs41 rm -rf $U/x $U/missing; ls $S
    nfs41 df $U | head -1; nfs41 stat --json $U/d/%1B[2J%C2%9B`);
  expect(outcome).toMatchObject(quiet);
  expect(stdout).toMatch(/^piped\n-rw-r--r-- .*\\x1b\[2J\\x9b\n-rw-.* in\nd\nFilesystem +1K-blocks/);
  expect(stdout.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
  const [described] = JSON.parse(stdout.slice(stdout.indexOf('[\n')));
  expect(described).toMatchObject({
    name: '\x1b[2J\u009b',
    escapedPath: '/d/%1B%5B2J%C2%9B',
    type: 'file',
    size: 3,
  });
});

test('each mistake is one line, and the other operands are still done', async () => {
  const { shell, put } = await setUp();
  put('d/file', 'x');
  const { stdout, stderr } = await shell(`
    for words in "cp a b" "cp nas:a b" "cp $U/missing $U/d $U/d/file ." "cp -r $U/d $U/d/in" "rm -r $U/d/." \\
      "mv $U/d/file $S/d/file"; do nfs41 $words || echo $?; done; cat file $S/d/file`);
  expect(stdout).toBe('1\n1\n1\n1\n1\n1\nxx');
  const lines = stderr.trim().split('\n').sort();
  const causes = [
    'neither a nor b',
    'or ./nas:a',
    'missing: no such file',
    'add -r',
    'into itself',
    'invalid',
    'same file',
  ];
  expect(lines).toHaveLength(causes.length);
  for (const cause of causes) expect(lines).toContainEqual(expect.stringContaining(cause));
});

test('no link and no name from the server makes a copy write outside its target', async () => {
  const { shell, put, directory, here, proxy } = await setUp();
  for (const path of ['dir/planted', 'file', 'twin-B/planted', 'XXXescape']) put(`tree/${path}`, 'x');
  symlinkSync(`${here}/outside`, `${directory}/tree/twin-A`);
  // The server lists a name that climbs, and one name as both a link and a directory.
  proxy.onReply = ({ bytes }, { operations }) => {
    for (const [honest, lie] of operations.includes('READDIR')
      ? [
          ['XXXescape', '../escape'],
          ['twin-B', 'twin-A'],
        ]
      : [])
      if (bytes.includes(honest)) bytes.write(lie, bytes.indexOf(honest));
  };
  const { stderr } = await shell(`
    mkdir -p outside copy/tree; echo kept >outside/file; ln -s ../../outside copy/tree/dir; ln -s ../../outside/file copy/tree/file
    nfs41 cp -r $U/tree copy`);
  expect(stderr).toMatch(/copy\/tree\/dir: .*a link is not followed/);
  expect((await shell('ls -A . copy outside; cat outside/file copy/tree/file')).stdout).toBe(
    '.:\ncopy\noutside\n\ncopy:\ntree\n\noutside:\nfile\nkept\nx',
  );
});

test('a failed copy leaves the old file, no temporary one, and the source of a move', async () => {
  const { shell, put, faults, content, directory, here } = await setUp();
  put('file', 'old');
  faults.fail('COMMIT', Status.NOSPC);
  const { status, stderr } = await shell('head -c 3000000 /dev/zero >file; nfs41 mv file $U/');
  expect([status, stderr]).toEqual([
    1,
    expect.stringMatching(/^nfs41: nfs:.*\/file: no space left on device\n$/),
  ]);
  expect([readdirSync(directory), content('file'), existsSync(`${here}/file`)]).toEqual([
    ['file'],
    'old',
    true,
  ]);
});

test('a signal in the middle of a copy leaves nothing', async () => {
  const { put, proxy, url, here } = await setUp();
  put('large', Buffer.alloc(8 << 20));
  const held = proxy.hold(({ operations }) => operations.includes('READ') && readdirSync(here).length > 0);
  const copy = start([bin('nfs41'), '-o', 'noextensions,rsize=65536', 'cp', `${url}/large`, here]);
  await held.arrived;
  expect(readdirSync(here)).toEqual([expect.stringMatching(/^\.nfs41-/)]);
  copy.kill('SIGINT');
  held.release();
  expect(await copy.exited).toMatchObject({ signal: 'SIGINT' });
  expect(readdirSync(here)).toEqual([]);
});

test('a tree of small files is fetched in a call for every four', async () => {
  const { shell, put, proxy } = await setUp();
  for (let index = 0; index < 700; index++) put(`tree/${index % 5}/${index % 50}/${index}`, `${index}`);
  expect(await shell('nfs41 cp -r $U/tree .; diff -r tree $S/tree')).toMatchObject(quiet);
  expect(proxy.count()).toBeLessThan(200);
});
