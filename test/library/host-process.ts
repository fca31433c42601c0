// The library is a guest: it loads no native code, prints nothing, sets nothing, and lets the process end.
import { expect } from 'vitest';
import { projectRoot, run } from '../support/index.js';

const program = (url: string, options: string, work: string) => `
  import { cachedDataVersionTag } from 'node:v8';
  const state = () => JSON.stringify([cachedDataVersionTag(), process.eventNames(), Object.keys(globalThis),
    process.title, Error.stackTraceLimit]);
  const before = state();
  const { connect } = await import('${projectRoot}/dist/index.js');
  const nfs = await connect('${url}', { options: '${options}' });
  await nfs.writeFile('file', Buffer.alloc(300000));
  await nfs.readFile('file');
  await nfs.open('left open', 'w');
  ${work}
  await nfs[Symbol.asyncDispose]();
  if (state() !== before) throw new Error(before + state());
  // A socket that was closed is gone by the next turn but one.
  for (let turn = 0; turn < 3; turn++) await new Promise(setImmediate);
  // Node makes its object for standard error when any socket closes. A child that was not killed would hang the test.
  const left = process.getActiveResourcesInfo().filter((kind) => kind !== 'PipeWrap' && kind !== 'ProcessWrap');
  if (left.length > 0) throw new Error(left.join());`;

export async function expectGuest(url: string, options = '', work = '', env = {}) {
  const words = [
    process.execPath,
    ...(options.includes('krb5') ? [] : ['--no-addons']),
    '--input-type=module',
    '-e',
    program(url, options, work),
  ];
  expect(await run(words, { env, check: false })).toMatchObject({ status: 0, stdout: '', stderr: '' });
}
