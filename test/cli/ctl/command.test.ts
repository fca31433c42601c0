import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { prometheusText } from '../../../src/cli/ctl/prometheus.ts';
import { control, ctl } from '../../extensions/tools.ts';
import { bin, mount, startReferenceServer, waitFor } from '../../support/index.js';

let server;
let mounted;
beforeAll(async () => {
  server = await startReferenceServer();
  writeFileSync(join(server.directory, 'file'), 'content');
  mounted = await mount(server, { options: 'vers=4.1,noextensions' });
});

test.concurrent.each([
  ['advise file quick', '"quick" is not a hint'],
  ['advise file RANDOM,sequential_cache', 'contradict each other'],
  ['advise file random --offset -1', 'offset cannot be "-1"'],
  ['advise file random --offset 8191p --length 8191p', 'past the largest offset'],
  ['advise / random', '/ is not on an nfs41 mount'],
  ['initialize missing --block-size 1 --blocks 1', 'missing does not exist'],
  ['initialize file --block-size 1,000 --blocks 1', 'without commas'],
])('%s gives one line and changes nothing', async (words, cause) => {
  const { status, stdout, stderr } = await ctl(mounted, words, { check: false });
  expect([status, stdout]).toEqual([1, '']);
  expect(stderr).toMatch(/^nfs41ctl: .+; .+\n$/);
  expect(stderr).toContain(cause);
  expect(control(mounted, 'advice', 'file').hints).toEqual([]);
  expect((await server.run('ls; cat file')).stdout).toBe('file\ncontent');
});

test('status says of each extension whether it falls back or is absent', async () => {
  const { stdout } = await ctl(mounted, 'status . --verbose');
  for (const line of [
    /version +4\.1/,
    /transport +tcp to 127/,
    /slots +\d+ granted/,
    /lease +15 s/,
    /INITIALIZE +falls back to WRITE/,
    /SEEK +absent/,
  ]) {
    expect(stdout).toMatch(line);
  }
});

test('stats --watch adds rates, and ends with its reader', async () => {
  const { stdout } = await mounted.run(`${bin('nfs41ctl')} stats . --watch | grep -m 1 count/s`);
  expect(stdout).toMatch(/^operation +count +bytes +errors +p50 ms/);
});

test('the Prometheus form has a type for each metric, and a label stays text', () => {
  const stats = control(mounted, 'stats');
  const lines = prometheusText(stats, '/a"b\\c\nd').trimEnd().split('\n');
  const mountLabel = 'mount="/a\\"b\\\\c\\nd"';
  expect(lines).toContain(
    `nfs41_operations_total{${mountLabel},operation="SEQUENCE"} ${stats.operations.SEQUENCE.count}`,
  );
  expect(lines).toContain(`nfs41_cache_dirty_bytes{${mountLabel}} 0`);
  let family = '';
  for (const line of lines) {
    if (line.startsWith('#')) [, family] = /^# TYPE (\w+) (?:counter|gauge|summary)$/.exec(line);
    else expect(line).toMatch(new RegExp(`^${family}(_sum|_count)?\\{.*\\} [\\d.e-]+$`));
  }
});

test('initialize by writes shows its progress, and Ctrl-C stops it and says where', async () => {
  const small = await mount(server, { options: 'vers=4.1,noextensions,wsize=4096' });
  await small.run(': > table');
  const words = (blocks: string) => [
    'initialize',
    'table',
    '--block-size',
    '4k',
    '--blocks',
    blocks,
    '--number-at',
    '0',
  ];
  expect((await small.run([bin('nfs41ctl'), ...words('16')])).stderr).toBe(
    'writing: 100% (64.0 KiB of 64.0 KiB)\n',
  );
  const long = small.start([bin('nfs41ctl'), ...words('256k')]);
  await waitFor(() => control(small, 'job', 'table').total === String(2 ** 30));
  long.kill('SIGINT');
  const { status, stderr } = await long.exited;
  expect([status, stderr]).toEqual([1, expect.stringMatching(/stopped after \d+ of 1073741824 bytes/)]);
  expect(control(small, 'job', 'table').state).toBe('cancelled');
});
