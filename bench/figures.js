// What the tables and the chart both need to say about samples.
export const WORK = {
  'sequential-read': { title: 'Sequential read', unit: 'MiB/s' },
  'sequential-write': { title: 'Sequential write', unit: 'MiB/s' },
  'random-read-1': { title: '4 KiB reads, depth 1', unit: 'reads/s' },
  'random-read-32': { title: '4 KiB reads, depth 32', unit: 'reads/s' },
  unpack: { title: 'Unpack small files', unit: 'files/s' },
  'read-small': { title: 'Read small files', unit: 'files/s' },
};
/** What the `cost` section divides a job's time by. */
export const OPERATIONS = {
  'sequential-read': '1 MiB of a stream read',
  'sequential-write': '1 MiB of a stream written',
  'random-read-1': 'One 4 KiB read, depth 1',
  unpack: 'Unpacking a small file',
  'read-small': 'Reading a small file',
};
export const LINKS = { loopback: 'Loopback', delayed: 'With 2 ms' };
export const CLIENTS = { kernel: 'nfs41-mount', 'fuse-native': 'driver=fuse-native', 'fuse-nfs': 'fuse-nfs' };

/** NaN if there are none. */
export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** One field of the samples that have all the properties of `wanted`. */
export function valuesOf(samples, wanted, field = 'rate') {
  const matches = (sample) => Object.entries(wanted).every(([key, value]) => sample[key] === value);
  return samples.filter((sample) => matches(sample) && field in sample).map((sample) => sample[field]);
}

export function figure(value, suffix = '') {
  if (!Number.isFinite(value)) return '–';
  const digits = value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString('en-US', digits) + suffix;
}
