import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { temporaryDirectory } from '../index.js';
import { testFiles } from './needs.js';

const importing = (names: string, path = '../support/index.js') =>
  `import {\n  ${names},\n} from '${path}';\n`;

it("a new test file's kind follows from its imports, its helpers' imports and its name", () => {
  const root = temporaryDirectory();
  const tree = {
    'a/plain.test.ts': importing('temporaryDirectory') + importing('mount', '../../src/mount.ts'),
    'a/lock-scale.test.ts': '',
    'a/command.test.ts': importing('bin'),
    'a/direct.test.ts': importing('bin, mount'),
    'a/indirect.test.ts': importing('cases', './cases.ts'),
    'a/cases.ts': importing('mount'),
    'interop/ganesha.test.ts': importing('mount'),
    'interop/knfsd.test.ts': importing('startKnfsd'),
  };
  for (const [name, text] of Object.entries(tree)) {
    const path = join(root, 'test', name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text);
  }
  expect(testFiles(root)).toEqual({
    unit: ['test/a/plain.test.ts'],
    heavy: ['test/a/lock-scale.test.ts'],
    build: ['test/a/command.test.ts'],
    mount: ['test/a/direct.test.ts', 'test/a/indirect.test.ts'],
    interop: ['test/interop/ganesha.test.ts'],
    guest: ['test/interop/knfsd.test.ts'],
  });
});
