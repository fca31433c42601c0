// The sums that one `nfs41ctl top` shows. They start from nothing at each report.
import { type ByteString, textOf } from '../../base/byte-string.ts';
import type { Mount } from '../calls/mount.ts';
import { type Located, pathOf, type Viewer } from './paths.ts';
import type { Process, Processes } from './processes.ts';
import { type Grouping, type Order, REPLY_BYTES, rounded, type TopReport, type TopRow } from './records.ts';
import { type Activity, type Outcome, roomOf, type Watcher } from './watcher.ts';

/** What a row takes besides its path. */
const ROW_ROOM = 256;
const MOST_IDLE_FILES = 100;
const OTHER_FILES = '(other files)';
const SORT_KEYS = { wait: 'waitMs', calls: 'calls', bytes: 'bytes' } as const;
/** With these a request ends unanswered, which is no hit. */
const GIVEN_UP: readonly string[] = ['EINTR', 'EIO', 'ETIMEDOUT', 'ENOTCONN'];

export interface TopSettings {
  readonly by: readonly Grouping[];
  readonly order: Order;
}

export class TopTable implements Watcher {
  readonly viewer: Viewer;
  private readonly settings: TopSettings;
  private readonly mount: Mount;
  private readonly processes: Processes;
  private readonly rows = new Map<string, TopRow>();
  private room: number;
  private since: number;
  private calls = 0;
  private rpcs = 0;

  constructor(viewer: Viewer, settings: TopSettings, mount: Mount, processes: Processes) {
    this.viewer = viewer;
    this.settings = settings;
    this.mount = mount;
    this.processes = processes;
    this.room = roomOf(viewer);
    this.since = mount.clock.now();
  }

  ended(activity: Activity, { endedAt, result, size = 0 }: Outcome): void {
    const { request, rpcCount, startedAt } = activity;
    const row = this.addWait(activity, endedAt);
    this.calls++;
    row.calls++;
    row.totalMs += endedAt - startedAt;
    if (result === 'OK' && request.call !== 'fallocate') row.bytes += size;
    if (rpcCount === 0 && !request.partial && !GIVEN_UP.includes(result)) row.hits++;
  }

  missed(): void {
    this.calls++;
  }

  answered(): void {
    this.rpcs++;
  }

  report(now: number, waiting: Iterable<Activity>): TopReport {
    for (const activity of waiting) if (this.viewer.sees(activity.uid)) this.addWait(activity, now).waiting++;
    this.addIdleFiles(now);
    const key = SORT_KEYS[this.settings.order];
    const all = [...this.rows.values()].sort((a, b) => b[key] - a[key] || b.waitMs - a.waitMs);
    const rows = fitting(all);
    const report = {
      seconds: rounded(now - this.since) / 1000,
      responding: this.mount.inodes.root.server.client.responding,
      ownOnly: !this.viewer.seesAll,
      calls: this.calls,
      rpcs: this.rpcs,
      rows,
      moreRows: all.length - rows.length,
    };
    this.rows.clear();
    this.room = roomOf(this.viewer);
    this.since = now;
    this.calls = this.rpcs = 0;
    return report;
  }

  private addWait({ uid, process, file, request, startedAt }: Activity, until: number): TopRow {
    const row = this.rowOf(uid, process, file, request.call);
    row.waitMs += until - Math.max(startedAt, this.since);
    row.maxMs = Math.max(row.maxMs, until - startedAt);
    return row;
  }

  /** Reads that the kernel's pages answer never come here. Their file is open, though, so it can be named. */
  private addIdleFiles(now: number): void {
    if (!this.settings.by.includes('file')) return;
    const busy = new Set([...this.rows.values()].map(({ path }) => path));
    // The latest opens are the likeliest to be in use.
    const files = [...this.mount.files.values()]
      .filter(({ credential, closing }) => !closing && this.viewer.sees(credential.uid))
      .slice(-MOST_IDLE_FILES)
      .reverse();
    for (const { inode, credential, openerPid = 0 } of files) {
      const file = { path: pathOf(inode), inode };
      if (busy.has(this.viewer.textOf(file))) continue;
      this.rowOf(credential.uid, this.processes.of(openerPid, credential.uid, now), file, '-');
    }
  }

  /** Once most of the room is taken, new files share a row; once all is, everything new does. */
  private rowOf(uid: number, { pid, command }: Process, file: Located, call: string): TopRow {
    const { by } = this.settings;
    const [byProcess, byFile, byCall] = [by.includes('process'), by.includes('file'), by.includes('call')];
    const group = `${byProcess ? `${pid} ${uid}` : ''} ${byCall ? call : ''} `;
    let path = byFile ? this.viewer.pathOf(file) : '';
    if (byFile && this.room < roomOf(this.viewer) / 4 && !this.rows.has(group + path)) path = OTHER_FILES;
    const key = this.room > 0 || this.rows.has(group + path) ? group + path : '';
    let row = this.rows.get(key);
    if (!row) {
      const names = {
        ...(byProcess && { pid, uid, command }),
        ...(byFile && { path: textOf(path as ByteString) }),
        ...(byCall && { call }),
      };
      row = { ...(key && names), calls: 0, hits: 0, bytes: 0, totalMs: 0, maxMs: 0, waitMs: 0, waiting: 0 };
      this.rows.set(key, row);
      this.room -= ROW_ROOM + 2 * path.length;
    }
    if (row.command !== undefined) row.command = command || row.command;
    return row;
  }
}

/** The first rows, as many as one reply holds. */
function fitting(all: readonly TopRow[]): TopRow[] {
  const rows: TopRow[] = [];
  let bytes = 0;
  for (const each of all) {
    const row = {
      ...each,
      totalMs: rounded(each.totalMs),
      maxMs: rounded(each.maxMs),
      waitMs: rounded(each.waitMs),
    };
    bytes += Buffer.byteLength(JSON.stringify(row)) + 1;
    if (bytes > REPLY_BYTES) break;
    rows.push(row);
  }
  return rows;
}
