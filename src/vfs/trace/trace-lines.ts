// The lines that wait for one `nfs41ctl trace`. When they fill their room, newer ones are only counted.
import type { Viewer } from './paths.ts';
import { REPLY_BYTES, rounded, type TraceLine } from './records.ts';
import { type Activity, type Outcome, roomOf, type Watcher } from './watcher.ts';

export class TraceLines implements Watcher {
  readonly viewer: Viewer;
  private readonly slowerThan: number;
  /** As JSON, which is the smallest form and holds on to no inode. */
  private readonly lines: string[] = [];
  private room: number;
  private lost = 0;

  constructor(viewer: Viewer, slowerThan: number) {
    this.viewer = viewer;
    this.slowerThan = slowerThan;
    this.room = roomOf(viewer);
  }

  get full(): boolean {
    return this.room <= 0 && this.slowerThan === 0;
  }

  ended(activity: Activity, outcome: Outcome): void {
    if (outcome.endedAt - activity.startedAt < this.slowerThan) return;
    if (this.room <= 0) this.lost++;
    else {
      this.markLoss();
      this.add(this.lineOf(activity, outcome));
    }
  }

  missed(): void {
    this.lost++;
  }

  /** A TraceReport, as JSON. */
  report(): Buffer {
    this.markLoss();
    let bytes = 0;
    const tooFar = this.lines.findIndex((line) => {
      bytes += Buffer.byteLength(line) + 1;
      return bytes > REPLY_BYTES;
    });
    const taken = this.lines.splice(0, tooFar < 0 ? this.lines.length : tooFar);
    for (const line of taken) this.room += line.length;
    return Buffer.from(`{"lines":[${taken.join(',')}],"more":${this.lines.length > 0}}`);
  }

  private markLoss(): void {
    if (this.lost > 0) this.add({ lost: this.lost });
    this.lost = 0;
  }

  private add(record: object): void {
    const line = JSON.stringify(record);
    this.lines.push(line);
    this.room -= line.length;
  }

  private lineOf(activity: Activity, { endedAt, result, size }: Outcome): TraceLine {
    const { viewer } = this;
    const { request, process, target, rpcs, rpcCount } = activity;
    const ms = endedAt - activity.startedAt;
    return {
      at: new Date(Date.now() - ms).toISOString(),
      pid: process.pid,
      tid: activity.threadId,
      uid: activity.uid,
      command: process.command,
      call: request.call,
      path: viewer.textOf(activity.file),
      target: target && viewer.textOf(target),
      offset: request.offset?.toString(),
      size,
      ms: rounded(ms),
      result,
      rpcs: rpcs.filter(({ uid }) => viewer.sees(uid)).map(({ rpc }) => rpc),
      moreRpcs: rpcCount - rpcs.length || undefined,
      partial: request.partial || undefined,
    };
  }
}
