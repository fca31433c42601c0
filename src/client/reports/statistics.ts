import type { Log } from '../../base/log.ts';
import type { Reply } from '../../protocol/compound.ts';
import type { Description, Request } from '../../protocol/operation.ts';
import { READ, WRITE } from '../../protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { Status, statusName } from '../../protocol/status.ts';
import type { TransportCounters } from '../../rpc/transport.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { NamedServer, StripeOf } from '../compound-sender.ts';
import { BUCKETS, bucketOf, type Histogram, histogramOf, type Latency, latencyOf } from './histogram.ts';
import { isProbeAnswer } from './probes.ts';
import type { ServerRole } from './status.ts';

/** Later servers share one row, so that the report stays small. */
const MOST_ROWS = 96;
/** These count for all servers. The others tell of recovery with the first. */
const SUMMED = [
  'calls',
  'renewals',
  'bytesSent',
  'bytesReceived',
  'retransmissions',
  'reconnects',
  'delays',
  'timeouts',
] as const;

export interface OperationStats {
  readonly count: number;
  /** File data read or written. */
  readonly bytes: number;
  readonly errors: number;
  /** Refusals that only showed what the server can do. They are in none of the other figures. */
  readonly probes: number;
  readonly latency: Latency;
  /** Only when asked for. */
  readonly histogram?: Histogram;
}

export interface Counters {
  /** COMPOUNDs that were answered. */
  calls: number;
  /** Of those, the ones sent only to keep the lease. */
  renewals: number;
  /** COMPOUND arguments and results, without RPC headers. */
  bytesSent: number;
  bytesReceived: number;
  retransmissions: number;
  reconnects: number;
  /** Waits after DELAY or GRACE. */
  delays: number;
  /** Calls that a soft mount gave up on. */
  timeouts: number;
  sessions: number;
  clientIds: number;
  slotsCalibrated: number;
  slotsRetired: number;
  fences: number;
}

export interface ServerStats {
  readonly name: string;
  readonly role: ServerRole;
  readonly calls: number;
  /** File data. */
  readonly readBytes: number;
  readonly writtenBytes: number;
}

export interface ClientStats extends Readonly<Counters>, Readonly<TransportCounters> {
  /** By the operation's name, callbacks included. */
  readonly operations: Readonly<Record<string, OperationStats>>;
  /** Each that the mount has used, the first one first. A daemon of an earlier release does not say. */
  readonly servers?: readonly ServerStats[];
}

/** Hears of each COMPOUND that was answered. */
export type ReplyListener = (
  requests: readonly Request[],
  reply: Reply,
  milliseconds: number,
  uid: number,
  server: NamedServer,
  stripeOf: StripeOf | undefined,
) => void;

class Tally {
  count = 0;
  bytes = 0;
  errors = 0;
  probes = 0;
  private total = 0;
  private max = 0;
  private readonly buckets = new Float64Array(BUCKETS);

  add(milliseconds: number, bucket: number): void {
    this.count++;
    this.total += milliseconds;
    if (milliseconds > this.max) this.max = milliseconds;
    this.buckets[bucket] = (this.buckets[bucket] as number) + 1;
  }

  summary(withHistogram: boolean): OperationStats {
    const { count, bytes, errors, probes, max, total } = this;
    const histogram = histogramOf(this.buckets);
    const latency = latencyOf(histogram, max, total);
    return { count, bytes, errors, probes, latency, ...(withHistogram && { histogram }) };
  }
}

function dataBytes(operation: Description, result: unknown): number {
  if (operation === READ) return (result as { data: Buffer }).data.length;
  if (operation === READ_WITH_ADVICE) return totalLength((result as { data: Buffer[] }).data);
  if (operation === WRITE || operation === WRITE_WITH_ADVICE) {
    return Number((result as { count: number | bigint }).count);
  }
  return 0;
}

function namesOf(requests: readonly Request[]): string {
  const shown = requests.length > 1 ? requests.slice(1) : requests;
  return shown.map(({ operation }) => operation.opName).join(' ');
}

/** Counts every reply, and tells the debug log of it. */
export class Statistics {
  readonly counters: Counters = {
    calls: 0,
    renewals: 0,
    bytesSent: 0,
    bytesReceived: 0,
    retransmissions: 0,
    reconnects: 0,
    delays: 0,
    timeouts: 0,
    sessions: 0,
    clientIds: 0,
    slotsCalibrated: 0,
    slotsRetired: 0,
    fences: 0,
  };
  /** Set while the mount is traced. */
  listener: ReplyListener | undefined = undefined;
  private readonly tallies: Map<string, Tally>;
  private readonly log: Log;
  readonly name: string;
  readonly role: ServerRole;
  private readonly first: Statistics;
  private readonly others = new Map<string, Statistics>();
  private readBytes = 0;
  private writtenBytes = 0;

  constructor(log: Log, name = '', role: ServerRole = 'first', first?: Statistics) {
    this.log = log;
    this.name = name;
    this.role = role;
    this.first = first ?? this;
    this.tallies = first?.tallies ?? new Map();
  }

  /** Those of another of the mount's servers, which outlast its connections. */
  of(server: string, role: ServerRole): Statistics {
    const { others } = this;
    const name = others.size < MOST_ROWS || others.has(`${role} ${server}`) ? server : 'others';
    const statistics = others.get(`${role} ${name}`) ?? new Statistics(this.log, name, role, this);
    others.set(`${role} ${name}`, statistics);
    return statistics;
  }

  /** Each operation that the server reached is given the latency of the whole COMPOUND. */
  record(
    requests: readonly Request[],
    reply: Reply,
    milliseconds: number,
    uid: number,
    slotid?: number,
    probe = false,
    stripeOf?: StripeOf,
  ): void {
    const { results, failure } = reply;
    this.first.listener?.(requests, reply, milliseconds, uid, this, stripeOf);
    this.log.debug?.(
      `${this.first === this ? '' : `${this.name}: `}uid ${uid}${slotid === undefined ? '' : ` slot ${slotid}`}: ${namesOf(requests)} -> ${failure?.message ?? 'NFS4_OK'} in ${milliseconds.toFixed(1)} ms`,
    );
    this.counters.calls++;
    const bucket = bucketOf(milliseconds);
    const reached = failure ? results.length + 1 : results.length;
    for (let index = 0; index < reached; index++) {
      const request = requests[index] as Request;
      const { operation } = request;
      const tally = this.tally(operation.opName);
      const refusal = index === results.length ? failure : undefined;
      if (refusal && isProbeAnswer(request, refusal.status, probe)) {
        tally.probes++;
        break;
      }
      tally.add(milliseconds, bucket);
      if (refusal) tally.errors++;
      else if (operation.reads ?? operation.writes) {
        const bytes = dataBytes(operation, results[index]);
        tally.bytes += bytes;
        if (operation.reads) this.readBytes += bytes;
        else this.writtenBytes += bytes;
      }
    }
  }

  recordCallback(opName: string, status: number, milliseconds: number): void {
    this.log.debug?.(`callback: ${opName} -> ${statusName(status)}`);
    const tally = this.tally(opName);
    tally.add(milliseconds, bucketOf(milliseconds));
    if (status !== Status.OK) tally.errors++;
  }

  snapshot(paths: readonly TransportCounters[], withHistograms = false): ClientStats {
    const rows = [...this.tallies].map(([name, tally]) => [name, tally.summary(withHistograms)] as const);
    const counters = { ...this.counters };
    for (const other of this.others.values()) for (const key of SUMMED) counters[key] += other.counters[key];
    const servers = [this, ...this.others.values()].map(
      ({ name, role, counters: { calls }, readBytes, writtenBytes }) => ({
        name,
        role,
        calls,
        readBytes,
        writtenBytes,
      }),
    );
    return {
      ...counters,
      servers,
      inlineBytes: paths.reduce((sum, path) => sum + path.inlineBytes, 0),
      directBytes: paths.reduce((sum, path) => sum + path.directBytes, 0),
      operations: Object.fromEntries(rows.sort(([a], [b]) => (a < b ? -1 : 1))),
    };
  }

  private tally(opName: string): Tally {
    let tally = this.tallies.get(opName);
    if (!tally) {
      tally = new Tally();
      this.tallies.set(opName, tally);
    }
    return tally;
  }
}
