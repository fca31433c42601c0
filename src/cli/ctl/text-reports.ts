// `status` and `stats` for a person.
import type { OperationStats, ServerStats } from '../../client/reports/statistics.ts';
import type { PathStatus, Support } from '../../client/reports/status.ts';
import type { MountStats, MountStatus } from '../../vfs/control/reports.ts';
import type { VolumeStatus } from '../../vfs/control/volume-reports.ts';
import { bytesText, table } from './text.ts';

const OPTIONS_WIDTH = 66;
const DELEGATING = {
  granted: 'granted by the server',
  withheld: 'the server has granted none, so without nocto each open waits for it',
  untried: 'not asked for yet',
  off: 'not asked for, because of nodeleg or for want of a backchannel',
};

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

function extensionsSummary({ extensions }: MountStatus): string {
  const words = { native: 'native', fallback: 'with a fallback', absent: 'absent', untried: 'untried' };
  const counts = Object.entries(words).flatMap(([kind, word]) => {
    const { length } = Object.values(extensions).filter((support) => support.kind === kind);
    return length > 0 ? `${length} ${word}` : [];
  });
  return `${counts.join(', ')}; --verbose lists them`;
}

/** Broken after a comma, so that the lines can be pasted together again. */
function optionRows(options: readonly string[]): string[][] {
  const lines = [''];
  for (const [index, option] of options.entries()) {
    const word = index < options.length - 1 ? `${option},` : option;
    if (index > 0 && `${lines.at(-1)}${word}`.length > OPTIONS_WIDTH) lines.push(word);
    else lines[lines.length - 1] += word;
  }
  return lines.map((line, index) => [index === 0 ? 'options' : '', line]);
}

function fileSystemRows(volume: VolumeStatus): string[][] {
  const traits = [
    `fsid ${volume.fsid}`,
    `files to ${bytesText(Number(volume.maxFileSize))}`,
    `names to ${volume.nameMax} bytes`,
    ...(volume.caseInsensitive ? ['ignores case'] : []),
    ...(volume.volatileHandles ? ['volatile handles'] : []),
  ];
  const absent = Object.entries(volume.extensions).flatMap(([name, { kind }]) =>
    kind === 'absent' ? name : [],
  );
  const lacks = [...volume.lacks, ...absent];
  return [
    ['file system', `${volume.path} (${traits.join(', ')})`],
    ...(lacks.length > 0 ? [['', `lacks ${lacks.join(', ')}`]] : []),
  ];
}

const ROLES = { first: 'this server', data: 'data server', referral: 'referral' } as const;

function usageText({ readBytes, writtenBytes }: ServerStats): string {
  return `${bytesText(readBytes)} read, ${bytesText(writtenBytes)} written`;
}

/** A mount that has used one server has none. */
function serverRows({ servers = [], otherServers = [], state }: MountStatus): string[][] {
  if (servers.length < 2) return [];
  return servers.map((server) => {
    const now = otherServers.find(({ name, role }) => name === server.name && role === server.role);
    const traits =
      server.role === 'first' ? [state] : [now?.state ?? 'not connected', now?.transport, now?.security];
    const text = [...traits.filter(Boolean), usageText(server)].join(', ');
    return [ROLES[server.role], `${server.name}: ${text}${now?.problem ? ` (${now.problem})` : ''}`];
  });
}

export function statusText(status: MountStatus, verbose = false): string {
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
    ...(status.options ? optionRows(status.options) : []),
    ['driver', `${status.driver}, in process ${status.daemonPid}`],
    ['restarts', String(status.restarts ?? 0)],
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
    ...(status.delegating ? [['delegations', DELEGATING[status.delegating]]] : []),
    ...serverRows(status),
    ...(status.fileSystems ?? []).flatMap(fileSystemRows),
    ...(status.watchers ? [['tracing', `on, for ${status.watchers} of nfs41ctl top and trace`]] : []),
    ['tag', status.tag ?? 'none'],
    ['advice', hintsText(advice.mount)],
    ...(answer ? [['last advice', answer]] : []),
  ];
  if (!verbose) return table([...rows, ['extensions', extensionsSummary(status)]], 'left');
  const extensions = Object.entries(status.extensions).map(([name, support]) => [name, supportText(support)]);
  return `${table(rows, 'left')}\n${table(extensions, 'left')}`;
}

/** With `seconds`, it adds the rates. An operation that did not run has no row. */
export function operationsText(
  operations: Readonly<Record<string, OperationStats>>,
  seconds?: number,
): string {
  const rows = Object.entries(operations)
    .filter(([, { count }]) => count > 0)
    .map(([name, { count, bytes, errors, latency }]) => {
      const rates = seconds ? [(count / seconds).toFixed(0), bytesText(bytes / seconds)] : [];
      const times = [latency.p50, latency.p90, latency.p99, latency.max].map((time) => time.toFixed(2));
      return [name, String(count), bytesText(bytes), String(errors), ...times, ...rates];
    });
  const heading = ['operation', 'count', 'bytes', 'errors', 'p50 ms', 'p90 ms', 'p99 ms', 'max ms'];
  return table([seconds ? [...heading, 'count/s', 'bytes/s'] : heading, ...rows], 'right');
}

function dropRows({ drops }: MountStats['cache']): string[][] {
  // A daemon of an earlier release does not count them.
  if (!drops) return [];
  const lines = Object.entries(drops)
    .filter(([, { count }]) => count > 0)
    .map(([reason, { count, bytes }]) => `${count} for ${reason}, ${bytesText(bytes)}`);
  return (lines.length > 0 ? lines : ['none']).map((line, index) => [index === 0 ? 'drops' : '', line]);
}

export function totalsText(stats: MountStats): string {
  const { cache, servers = [] } = stats;
  const probes = Object.values(stats.operations).reduce((sum, { probes = 0 }) => sum + probes, 0);
  const rdma = `${bytesText(stats.inlineBytes)} inline, ${bytesText(stats.directBytes)} placed directly`;
  const totals = [
    [
      'calls',
      `${stats.calls}, of which ${stats.renewals} renewed the lease and ${probes} were refused probes`,
    ],
    ['traffic', `${bytesText(stats.bytesSent)} sent, ${bytesText(stats.bytesReceived)} received`],
    ...(servers.length > 1 ? servers : []).map((server) => [
      ROLES[server.role],
      `${server.name}: ${server.calls} calls, ${usageText(server)}`,
    ]),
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
    ...Object.entries(stats.guesses ?? {}).map(([kind, { made, used, wasted }], index) => [
      index === 0 ? 'guesses' : '',
      `${made} ${kind} fetched ahead, ${used} used, ${wasted} wasted`,
    ]),
    ['writes', `${cache.writerWaits} waited for room, ${bytesText(cache.rewrittenBytes)} written again`],
    ...dropRows(cache),
    ['files', `${stats.inodes} inodes, ${stats.openFiles} open, ${stats.delegations} delegated`],
  ];
  return table(totals, 'left');
}

export function statsText(stats: MountStats): string {
  return `${operationsText(stats.operations)}\n${totalsText(stats)}`;
}
