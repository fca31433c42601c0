import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Constant, Layout } from '../../../src/sys/rdma/verbs-layout.ts';
import { run, temporaryDirectory } from '../../support/index.js';

test('every structure offset and constant is that of the installed headers', async () => {
  const ours: Record<string, number> = { ...Constant };
  for (const [structure, members] of Object.entries(Layout)) {
    for (const [member, value] of Object.entries(members)) {
      ours[member === 'sizeof' ? `sizeof(struct ${structure})` : `offsetof(struct ${structure}, ${member})`] =
        value;
    }
  }
  const headers = [
    'stdio',
    'stddef',
    'sys/resource',
    'linux/capability',
    'infiniband/verbs',
    'rdma/rdma_cma',
  ];
  const source = [
    ...headers.map((name) => `#include <${name}.h>`),
    'int main(void) {',
    ...Object.keys(ours).map((expression) => `printf("%s=%ld\\n", "${expression}", (long)(${expression}));`),
    '}',
  ];
  const program = join(temporaryDirectory('layout'), 'layout');
  await run(['gcc', '-x', 'c', '-o', program, '-'], { input: source.join('\n') });
  const lines: string[] = (await run([program])).stdout.trim().split('\n');
  const theirs = lines
    .map((line) => line.split('='))
    .map(([expression, value]) => [expression, Number(value)]);
  expect(ours).toEqual(Object.fromEntries(theirs));
});
