// That the benchmark runs and measures what it says. No figure here is about speed.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { fio, MIB } from '../../../bench/fio.js';
import { behindDelay, script } from '../../../bench/rig.js';
import { mount, run, startGanesha, temporaryDirectory } from '../../support/index.js';

const bench = (words: string, ...more: string[]) =>
  run([...script('run.js'), ...words.split(' '), ...more], { env: { FUSE_NFS: undefined }, check: false });

test('a small run prints its tables, and writes samples and a chart', async () => {
  const out = join(temporaryDirectory(), 'out.json');
  const { status, stdout, stderr } = await bench(
    '--quick --size 128 --links delayed --clients kernel,ceiling --jobs sequential-read --out',
    out,
  );
  expect(status, stderr).toBe(0);
  expect(stdout).toMatch(/Sequential read, with 2 ms +\| [\d,.]+ +\| [\d.]+%/);
  const { samples } = JSON.parse(readFileSync(out, 'utf8')).speed;
  expect(samples.map(({ client }) => client)).toEqual(['kernel', 'ceiling', 'ceiling']);
  expect(readFileSync(out.replace('.json', '.svg'), 'utf8')).toContain('Sequential read');
});

test("the proxy passes data unharmed, and a write's time includes its fsync", async () => {
  const server = await startGanesha();
  const mounted = await mount(await behindDelay(server, 32));
  const { seconds } = await fio('sequential-write', mounted.path, { size: 32 * MIB });
  expect(seconds).toBeGreaterThan(0.95);
  await mounted.run(`dd if=written iflag=direct bs=1M | cmp - ${server.directory}/written`);
  const { status, stdout } = await bench(
    '--size 128 --rounds 1 --jobs random-read-1 --dir',
    mounted.path,
    '--out',
    join(temporaryDirectory(), 'out.json'),
  );
  expect([status, stdout]).toEqual([0, expect.stringContaining('4 KiB reads, depth 1')]);
  expect((await server.run('ls')).stdout).toBe('written\n');
});

test.each([
  ['--dir /proc', 'is not on an NFS or FUSE mount'],
  ['--jobs nothing', 'Choose from'],
  ['--rounds 0', 'a whole number from 1'],
])('%s is refused in one line', async (words, message) => {
  const { status, stderr } = await bench(words);
  expect([status, stderr.trim().split('\n')]).toEqual([1, [expect.stringContaining(message)]]);
});
