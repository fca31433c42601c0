// The check of imports that `npm run check` runs, on small trees.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { projectRoot, run, temporaryDirectory } from './index.js';

async function check(tree: Record<string, string>) {
  const source = temporaryDirectory();
  for (const [path, text] of Object.entries(tree)) {
    mkdirSync(dirname(join(source, path)), { recursive: true });
    writeFileSync(join(source, path), text);
  }
  return run([process.execPath, join(projectRoot, '.ci/layers.js'), source], { check: false });
}

const failure = (...lines: string[]) => ({ status: 1, stderr: `${lines.join('\n')}\n` });
const importing = (...paths: string[]) => paths.map((path) => `import { x } from '${path}';\n`).join('');

it('passes imports that point down, also when two lead to one file', async () => {
  const tree = {
    'vfs/assembly.ts': importing('./calls/a.ts', './names/b.ts', 'node:fs'),
    'vfs/calls/a.ts': importing('../names/b.ts', '../server/c.ts'),
    'vfs/names/b.ts': importing('../server/c.ts'),
    'vfs/server/c.ts': importing('../settings.ts', '../../base/d.ts'),
    'vfs/settings.ts': '',
    'base/d.ts': '',
  };
  expect(await check(tree)).toMatchObject({ status: 0, stderr: '' });
});

it('fails the layer check for an import that points up', async () => {
  const result = await check({
    'rpc/a.ts': "import {\n  b,\n} from '../vfs/b.ts';\nimport '../base/c.ts';\n",
  });
  expect(result).toMatchObject({
    status: 1,
    stderr: 'src/rpc/a.ts imports ../vfs/b.ts: vfs is above rpc\n',
  });
});

it.each([
  ['vfs/inodes/a.ts', '../names/b.ts', 'vfs/names is above vfs/inodes'],
  ['vfs/file-system.ts', './settings.ts', 'vfs/settings.ts is above vfs/file-system.ts'],
  ['vfs/control/deep/a.ts', '../../assembly.ts', 'vfs/assembly.ts is above vfs/control'],
  ['client/session/a.ts', '../calls/b.ts', 'client/calls is above client/session'],
  ['vfs/calls/a.ts', '../../server/b.ts', 'only cli may import the server'],
  ['vfs/calls/a.ts', 'koffi', 'foreign calls belong in sys'],
  ['cache/a.ts', '../protocol/b.ts', 'the cache knows no protocol'],
  ['base/a.ts', '../../test/b.ts', 'that is outside the layers'],
])('fails when %s imports %s', async (file, path, reason) => {
  expect(await check({ [file]: importing(path) })).toMatchObject(
    failure(`src/${file} imports ${path}: ${reason}`),
  );
});

it.each([
  ['a value', "import { a } from './a.ts';"],
  ['a type', "import type { A } from './a.ts';"],
  ['types on several lines', "import type {\n  A,\n  B,\n} from './a.ts';"],
  ['a type in place', "type A = import('./a.ts').A;"],
  ['an export', "export * from './a.ts';"],
  ['a late import', "const a = await import('./a.ts');"],
])('fails on a cycle that %s closes', async (_, text) => {
  const tree = { 'rpc/a.ts': importing('./b/b.ts'), 'rpc/b/b.ts': importing('../c.ts'), 'rpc/c.ts': text };
  expect(await check(tree)).toMatchObject(
    failure('import cycle: src/rpc/a.ts -> src/rpc/b/b.ts -> src/rpc/c.ts -> src/rpc/a.ts'),
  );
});

it.each([
  ['extra/', 'src/extra', 'src/'],
  ['vfs/extra/', 'src/vfs/extra', 'src/vfs/'],
  ['client/extra/', 'src/client/extra', 'src/client/'],
  ['vfs/', 'src/vfs/a.ts', 'src/vfs/'],
])('fails on %sa.ts, which has no place in the order', async (directory, entry, parent) => {
  expect(await check({ [`${directory}a.ts`]: '' })).toMatchObject(
    failure(`${entry} has no place in the order of ${parent}; give it one in .ci/layers.js`),
  );
});
