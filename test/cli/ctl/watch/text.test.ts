import { expect, test } from 'vitest';
import { silentLog } from '../../../../src/base/log.ts';
import { prometheusText } from '../../../../src/cli/ctl/prometheus.ts';
import { parseDuration } from '../../../../src/cli/ctl/watch/following.ts';
import { intervalText } from '../../../../src/cli/ctl/watch/stats.ts';
import { Statistics } from '../../../../src/client/reports/statistics.ts';

/** Statistics in which one operation turned slow, and their snapshots before and after that. */
function turnedSlow() {
  const statistics = new Statistics(silentLog);
  const snapshot = () => ({ ...statistics.snapshot([], true), cache: {} }) as never;
  statistics.recordCallback('IDLE', 0, 1);
  for (let count = 0; count < 1000; count++) statistics.recordCallback('BUSY', 0, count === 0 ? 900 : 8);
  const before = snapshot();
  for (let count = 0; count < 20; count++) statistics.recordCallback('BUSY', 0, 51);
  return { before, after: snapshot() };
}

test("stats --watch has the interval's latencies, and no idle row", () => {
  const { before, after } = turnedSlow();
  const text = intervalText(after, before, 2);
  expect(text).toMatch(/^BUSY +20 +0 B +0( +55\.11){4} +10 /m);
  expect(text).not.toContain('IDLE');
});

test("Prometheus's buckets are cumulative, and the summary stays", () => {
  const text = prometheusText(turnedSlow().after, '/mnt');
  const bucket = (le: string) =>
    `nfs41_operation_duration_seconds_bucket{mount="/mnt",operation="BUSY",le="${le}"}`;
  const counts = {
    '0.004096': 0,
    '0.008192': 999,
    '0.032768': 999,
    '0.065536': 1019,
    '1.048576': 1020,
    '+Inf': 1020,
  };
  for (const [le, count] of Object.entries(counts)) expect(text).toContain(`${bucket(le)} ${count}\n`);
  expect(text).toContain('# TYPE nfs41_operation_duration_seconds histogram\n');
  expect(text).toContain('# TYPE nfs41_operation_latency_seconds summary\n');
});

test('a time needs its unit', () => {
  const parse = (text: string) => parseDuration('--slower', text, 0, 60_000);
  expect(['10ms', '10 MS', '1.5s', '.5s', '500us', '0'].map(parse)).toEqual([10, 10, 1500, 500, 0.5, 0]);
  for (const text of ['10', '', 'ms', '-1ms', '1e3ms', '2min', '1,5s'])
    expect(() => parse(text)).toThrow(/^--slower cannot be .*; give/);
});

test("a control character in a metric's label cannot steer a terminal", () => {
  expect(prometheusText(turnedSlow().after, '/a\x1b[2J\r\n')).toContain('mount="/a\\\\x1b[2J\\\\x0d\\n"');
});
