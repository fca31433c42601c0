import { cpSync } from 'node:fs';
import { expect, test } from 'vitest';
import { commandNames, helperNames } from '../../src/cli/package-files.ts';
import { projectRoot, run, temporaryDirectory } from '../support/index.js';

function cloneWith(...more: string[]): string {
  const clone = temporaryDirectory('clone');
  for (const path of ['bin', 'packaging', 'package.json', ...more]) {
    cpSync(`${projectRoot}/${path}`, `${clone}/${path}`, { recursive: true });
  }
  return clone;
}

const ONE_LINE = { stdout: '', stderr: expect.stringMatching(/^[\w-]+: [^\n]*; run npm ci[^\n]*\n$/) };

test.each([...commandNames(), helperNames()[0]])(
  '%s says in one line that npm ci comes first',
  async (name) => {
    const result = await run([`${cloneWith()}/bin/${name}`, '--help'], { check: false });
    expect(result).toMatchObject({ ...ONE_LINE, status: name.includes('mount') ? 32 : 1 });
  },
);

test('so does a build whose npm packages are gone', async () => {
  expect(await run([`${cloneWith('dist/')}/bin/nfs41ctl`], { check: false })).toMatchObject(ONE_LINE);
});

test.each(['package', 'check'])('so does npm run %s', async (script) => {
  const result = await run(['npm', 'run', '--silent', script], { cwd: cloneWith(), check: false });
  expect(result).toMatchObject({ ...ONE_LINE, status: 1 });
});
