import { expect, test } from 'vitest';
import {
  bin,
  mount,
  quote,
  run,
  startProxy,
  startReferenceServer,
  temporaryDirectory,
} from '../support/index.js';

const warm = (cwd, words, input?) => run([bin('nfs41ctl'), 'warm', ...words], { cwd, input, check: false });

test('under nocto, the first pass after warm makes no call', async () => {
  const server = await startReferenceServer();
  await server.run('mkdir -p t/{a,b}; for n in {1..40}; do echo $n | tee t/a/$n >t/b/$n; done; : >t/empty');
  await server.run('ln -s a t/link; mkfifo t/fifo');
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: 'nocto,nodeleg,actimeo=600' });
  expect(await warm(mounted.path, ['t', '--metadata'])).toMatchObject({ status: 0 });
  expect(proxy.count('READ')).toBe(0);
  const { status, stdout } = await warm(mounted.path, ['--from', '-'], 't/a\r\n\r\nt\n');
  expect([status, stdout]).toEqual([0, expect.stringMatching(/^warmed 83 files in 3 directories/)]);
  const work = () => ['OPEN', 'READ', 'LOOKUP', 'GETATTR', 'ACCESS'].map((name) => proxy.count(name));
  const before = work();
  expect(
    (await mounted.run('printf "%s\\n" t/{a,b}/{1..40} t/empty | shuf | xargs cat | wc -l')).stdout,
  ).toBe('80\n');
  expect(work()).toEqual(before);
});

test('warm says what does not fit, and what it cannot reach', async () => {
  const server = await startReferenceServer();
  await server.run('truncate -s 9M large');
  const { path } = await mount(server, { options: 'cachesize=8M' });
  const failure = (text) => ({ status: 1, stderr: expect.stringContaining(text) });
  expect(await warm(path, ['large'])).toMatchObject(failure('raise cachesize'));
  expect(await warm(path, ['missing'])).toMatchObject(failure('missing: no such file'));
  expect(await warm(path, ['/dev/null'])).toMatchObject(failure('is not on an nfs41 mount'));
});

test('warm takes a list from a pipe, with any bytes in its names, and counts a file once', async () => {
  const server = await startReferenceServer();
  await server.run(`truncate -s 4M $'caf\\xe9'`);
  const mounted = await mount(server, { options: 'cachesize=8M' });
  const fromPipe = (list) =>
    mounted.run(`${quote(bin('nfs41ctl'))} warm --from /dev/fd/3 3< <(${list})`, { check: false });
  expect(await fromPipe(`printf 'caf\\xe9\\n./caf\\xe9\\n'`)).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^warmed 1 files/),
  });
  expect((await fromPipe('yes')).stderr).toMatch(/^nfs41ctl: the list .* is longer than/);
  const elsewhere = temporaryDirectory('warm');
  await run(['mkdir', '\x1b[2J'], { cwd: elsewhere });
  expect((await warm(elsewhere, ['\x1b[2J'])).stderr).toContain('\\x1b[2J is not on an nfs41 mount');
});
