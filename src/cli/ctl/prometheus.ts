// `stats` in Prometheus's text exposition format.
import { oneLine } from '../../base/byte-string.ts';
import { BUCKETS_PER_DOUBLING, countUpTo, limitOf } from '../../client/reports/histogram.ts';
import type { OperationStats } from '../../client/reports/statistics.ts';
import type { MountStats } from '../../vfs/control/reports.ts';

const GAUGES: readonly string[] = [
  'inodes',
  'openFiles',
  'delegations',
  'cachedBytes',
  'dirtyBytes',
  'capacityBytes',
];
const QUANTILES = { p50: '0.5', p90: '0.9', p99: '0.99', max: '1' } as const;

/** Every doubling from 32 microseconds to 67 seconds. */
const EXPORTED_BUCKETS = Array.from({ length: 22 }, (_, index) => (5 + index) * BUCKETS_PER_DOUBLING);

type Labels = Readonly<Record<string, string>>;

/** Of the control characters, the format has an escape for the newline alone. A tab does no harm. */
function escaped(label: string): string {
  return label
    .replace(/[^\P{Cc}\t\n]/gu, oneLine)
    .replace(/[\\"]/g, '\\$&')
    .replaceAll('\n', '\\n');
}

function sample(name: string, labels: Labels, value: number): string {
  const pairs = Object.entries(labels).map(([key, text]) => `${key}="${escaped(text)}"`);
  return `${name}{${pairs.join(',')}} ${value}`;
}

/** One metric for each number in `figures`, named after its key. */
function plainMetrics(prefix: string, figures: object, labels: Labels): string[] {
  return Object.entries(figures).flatMap(([key, value]) => {
    if (typeof value !== 'number') return [];
    const isGauge = GAUGES.includes(key);
    const name = `${prefix}_${key.replace(/[A-Z]/g, '_$&').toLowerCase()}${isGauge ? '' : '_total'}`;
    return [`# TYPE ${name} ${isGauge ? 'gauge' : 'counter'}`, sample(name, labels, value)];
  });
}

function histogramSamples(
  name: string,
  { histogram, count, latency }: OperationStats,
  labels: Labels,
): string[] {
  if (!histogram) return [];
  const secondsOf = (bucket: number): string => String(Number((limitOf(bucket) / 1000).toFixed(6)));
  return [
    ...EXPORTED_BUCKETS.map((bucket) =>
      sample(`${name}_bucket`, { ...labels, le: secondsOf(bucket) }, countUpTo(histogram, bucket)),
    ),
    sample(`${name}_bucket`, { ...labels, le: '+Inf' }, count),
    sample(`${name}_sum`, labels, latency.total / 1000),
    sample(`${name}_count`, labels, count),
  ];
}

function dropMetrics({ drops }: MountStats['cache'], mount: string): string[] {
  const metric = (name: string, key: 'count' | 'bytes'): string[] => [
    `# TYPE ${name} counter`,
    ...Object.entries(drops ?? {}).map(([reason, each]) => sample(name, { mount, reason }, each[key])),
  ];
  return [
    ...metric('nfs41_cache_drops_total', 'count'),
    ...metric('nfs41_cache_dropped_bytes_total', 'bytes'),
  ];
}

function serverMetrics({ servers = [] }: MountStats, mount: string): string[] {
  const metrics = { calls: 'calls', read_bytes: 'readBytes', written_bytes: 'writtenBytes' } as const;
  return Object.entries(metrics).flatMap(([word, key]) => [
    `# TYPE nfs41_server_${word}_total counter`,
    ...servers.map((each) =>
      sample(`nfs41_server_${word}_total`, { mount, server: each.name, role: each.role }, each[key]),
    ),
  ]);
}

/** A daemon of an earlier release has no histograms, probes or drops. */
export function prometheusText(stats: MountStats, mount: string): string {
  const perOperation = (
    name: string,
    type: string,
    samples: (each: OperationStats, labels: Labels) => string[],
  ): string[] => [
    `# TYPE ${name} ${type}`,
    ...Object.entries(stats.operations).flatMap(([operation, each]) => samples(each, { mount, operation })),
  ];
  const counter = (name: string, key: 'count' | 'bytes' | 'errors' | 'probes'): string[] =>
    perOperation(name, 'counter', (each, labels) => [sample(name, labels, each[key] ?? 0)]);
  const latency = 'nfs41_operation_latency_seconds';
  const duration = 'nfs41_operation_duration_seconds';
  const hasHistograms = Object.values(stats.operations).some(({ histogram }) => histogram);
  const lines = [
    ...counter('nfs41_operations_total', 'count'),
    ...counter('nfs41_operation_bytes_total', 'bytes'),
    ...counter('nfs41_operation_errors_total', 'errors'),
    ...counter('nfs41_operation_probes_total', 'probes'),
    ...perOperation(latency, 'summary', (each, labels) => [
      ...Object.entries(QUANTILES).map(([key, quantile]) =>
        sample(latency, { ...labels, quantile }, each.latency[key as keyof typeof QUANTILES] / 1000),
      ),
      sample(`${latency}_sum`, labels, each.latency.total / 1000),
      sample(`${latency}_count`, labels, each.count),
    ]),
    ...(hasHistograms
      ? perOperation(duration, 'histogram', (each, labels) => histogramSamples(duration, each, labels))
      : []),
    ...plainMetrics('nfs41', stats, { mount }),
    ...plainMetrics('nfs41_cache', stats.cache, { mount }),
    ...dropMetrics(stats.cache, mount),
    ...serverMetrics(stats, mount),
    ...Object.entries(stats.guesses ?? {}).flatMap(([kind, counts]) =>
      plainMetrics(`nfs41_guessed_${kind}`, counts, { mount }),
    ),
  ];
  return `${lines.join('\n')}\n`;
}
