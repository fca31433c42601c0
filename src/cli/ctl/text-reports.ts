// `status` and `stats` for a person.
import { oneLine } from '../../base/byte-string.ts';
import type { PathStatus, Support } from '../../client/reports/status.ts';
import type { MountStats, MountStatus } from '../../vfs/control/reports.ts';

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];

export function bytesText(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), UNITS.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${UNITS[power]}`;
}

/** The first column is set to the left, and the others as `rest` says. Cells may hold a server's words. */
function table(rows: readonly (readonly string[])[], rest: 'left' | 'right'): string {
  const cells = rows.map((row) => row.map(oneLine));
  const widthOf = (column: number): number => Math.max(...cells.map((row) => row[column]?.length ?? 0));
  const pad = (cell: string, column: number): string =>
    column === 0 || rest === 'left' ? cell.padEnd(widthOf(column)) : cell.padStart(widthOf(column));
  return cells.map((row) => `${row.map(pad).join('  ').trimEnd()}\n`).join('');
}

export function hintsText(hints: readonly string[]): string {
  return hints.join('+') || 'none';
}

function pathText({ name, state, carries, transport, address, port, problem }: PathStatus): string {
  if (state === 'down') return `${name} is down${problem ? `: ${problem}` : ''}`;
  return `${transport} to ${address} port ${port}, for ${carries === 'both' ? 'calls and callbacks' : carries}`;
}

function supportText(support: Support): string {
  return support.kind === 'fallback' ? `falls back to ${support.to}` : support.kind;
}

export function statusText(status: MountStatus): string {
  const { slots, lease, advice } = status;
  const answer =
    advice.last &&
    `asked for ${hintsText(advice.last.asked)}, the server follows ${hintsText(advice.last.taken)}`;
  const rows = [
    ['server', `${status.source} (${status.serverOwner})`],
    ['state', status.state],
    ['version', status.version],
    ...status.paths.map((path) => ['transport', pathText(path)]),
    ['security', status.security],
    // A daemon of an earlier release does not say.
    ...(status.permissions ? [['permissions', `${status.permissions} (${status.permissionsReason})`]] : []),
    [
      'mount',
      `${status.readOnly ? 'ro' : 'rw'}, ${status.persistence}, rsize ${status.rsize}, wsize ${status.wsize}`,
    ],
    ['driver', `${status.driver}, in process ${status.daemonPid}`],
    ...status.driverLimits.map((limit) => ['', `limit: ${limit}`]),
    ['session', `${status.sessionId} of client ${status.clientId}`],
    [
      'slots',
      `${slots.granted} granted, ${slots.usable} usable, ${slots.busy} busy, ${slots.waiting} calls waiting`,
    ],
    [
      'messages',
      `requests to ${status.maxRequest} bytes, responses to ${status.maxResponse}, ${status.maxOperations} operations`,
    ],
    ['lease', `${lease.seconds} s, ${lease.valid ? 'valid' : 'in doubt'}`],
    ['backchannel', status.backchannel],
    ['tag', status.tag ?? 'none'],
    ['advice', hintsText(advice.mount)],
    ...(answer ? [['last advice', answer]] : []),
  ];
  const extensions = Object.entries(status.extensions).map(([name, support]) => [name, supportText(support)]);
  return `${table(rows, 'left')}\n${table(extensions, 'left')}`;
}

/** With an `earlier` sample, it adds the rates since then. */
export function statsText(stats: MountStats, earlier?: { stats: MountStats; seconds: number }): string {
  const { cache } = stats;
  const operations = Object.entries(stats.operations).map(([name, { count, bytes, errors, latency }]) => {
    const before = earlier?.stats.operations[name] ?? { count: 0, bytes: 0 };
    const rates = earlier
      ? [
          ((count - before.count) / earlier.seconds).toFixed(0),
          bytesText((bytes - before.bytes) / earlier.seconds),
        ]
      : [];
    const times = [latency.p50, latency.p90, latency.p99, latency.max].map((time) => time.toFixed(2));
    return [name, String(count), bytesText(bytes), String(errors), ...times, ...rates];
  });
  const heading = ['operation', 'count', 'bytes', 'errors', 'p50 ms', 'p90 ms', 'p99 ms', 'max ms'];
  const rdma = `${bytesText(stats.inlineBytes)} inline, ${bytesText(stats.directBytes)} placed directly`;
  const totals = [
    ['calls', `${stats.calls}, of which ${stats.renewals} renewed the lease`],
    ['traffic', `${bytesText(stats.bytesSent)} sent, ${bytesText(stats.bytesReceived)} received`],
    ...(stats.overRdma ? [['rdma', rdma]] : []),
    [
      'faults',
      `${stats.retransmissions} retransmissions, ${stats.reconnects} reconnects, ${stats.delays} delays, ${stats.timeouts} timeouts`,
    ],
    [
      'recovery',
      `${stats.sessions} sessions, ${stats.clientIds} client IDs, ${stats.slotsCalibrated} slots calibrated, ${stats.slotsRetired} retired, ${stats.fences} fences`,
    ],
    [
      'cache',
      `${bytesText(cache.cachedBytes)} of ${bytesText(cache.capacityBytes)}, ${bytesText(cache.dirtyBytes)} dirty`,
    ],
    [
      'reads',
      `${cache.hits} hits, ${cache.misses} misses, ${bytesText(cache.requestedBytes)} asked for, ${bytesText(cache.fetchedBytes)} fetched`,
    ],
    [
      'read-ahead',
      `${bytesText(cache.readAheadBytes)} fetched, ${bytesText(cache.readAheadUsedBytes)} used, ${bytesText(cache.readAheadWastedBytes)} wasted`,
    ],
    ['writes', `${cache.writerWaits} waited for room, ${bytesText(cache.rewrittenBytes)} written again`],
    ['files', `${stats.inodes} inodes, ${stats.openFiles} open, ${stats.delegations} delegated`],
  ];
  return `${table([earlier ? [...heading, 'count/s', 'bytes/s'] : heading, ...operations], 'right')}\n${table(totals, 'left')}`;
}
