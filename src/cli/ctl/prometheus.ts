// `stats` in Prometheus's text exposition format.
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

type Labels = Readonly<Record<string, string>>;

function sample(name: string, labels: Labels, value: number): string {
  const escaped = (text: string): string => text.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n');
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

export function prometheusText(stats: MountStats, mount: string): string {
  const perOperation = (
    name: string,
    type: string,
    samples: (each: OperationStats, labels: Labels) => string[],
  ): string[] => [
    `# TYPE ${name} ${type}`,
    ...Object.entries(stats.operations).flatMap(([operation, each]) => samples(each, { mount, operation })),
  ];
  const counter = (name: string, key: 'count' | 'bytes' | 'errors'): string[] =>
    perOperation(name, 'counter', (each, labels) => [sample(name, labels, each[key])]);
  const latency = 'nfs41_operation_latency_seconds';
  const lines = [
    ...counter('nfs41_operations_total', 'count'),
    ...counter('nfs41_operation_bytes_total', 'bytes'),
    ...counter('nfs41_operation_errors_total', 'errors'),
    ...perOperation(latency, 'summary', (each, labels) => [
      ...Object.entries(QUANTILES).map(([key, quantile]) =>
        sample(latency, { ...labels, quantile }, each.latency[key as keyof typeof QUANTILES] / 1000),
      ),
      sample(`${latency}_sum`, labels, each.latency.total / 1000),
      sample(`${latency}_count`, labels, each.count),
    ]),
    ...plainMetrics('nfs41', stats, { mount }),
    ...plainMetrics('nfs41_cache', stats.cache, { mount }),
  ];
  return `${lines.join('\n')}\n`;
}
