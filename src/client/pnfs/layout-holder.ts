// Gets and returns the layout of one open file. It holds one at a time, and asks for each under the stateid of the
// I/O: NFS-Ganesha aborts after a LAYOUTGET that presents a layout's own.
import { messageOf } from '../../base/log.ts';
import type { Request } from '../../protocol/operation.ts';
import { IoMode, LAYOUTGET, LayoutType } from '../../protocol/operations/layouts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { NfsError } from '../../protocol/status.ts';
import { ANONYMOUS_STATEID, type FileHandle, MAX_UINT64, type Stateid } from '../../protocol/types.ts';
import type { IoTarget } from '../data/data-calls.ts';
import type { CommitRounds } from './commit-rounds.ts';
import { Layout, LayoutGone } from './layout.ts';
import type { Holder, Layouts } from './layouts.ts';
import { briefly, pauseAfter } from './patience.ts';

/** As Linux asks for. The reply has to fit the server's reply cache, too. */
const LAYOUT_BYTES = 4096;
const OTHER_RESULT_BYTES = 256;
/** Whoever made the server recall a layout gets this many milliseconds before we ask again. */
const PAUSE_AFTER_RECALL = 1000;

/** A layout takes none of the special stateids (RFC 8881 sections 12.5.3 and 13.9.1). */
export function realStateid(target: IoTarget, writing: boolean, offset: bigint, length: number): Stateid {
  let stateid: Stateid;
  try {
    stateid = target.stateid(writing, offset, length);
  } catch {
    // The call to the metadata server meets the same refusal, and reports it.
    throw new LayoutGone();
  }
  if (stateid.other === ANONYMOUS_STATEID.other) throw new LayoutGone();
  return stateid;
}

export class LayoutHolder implements Holder {
  readonly fileHandle: FileHandle;
  readonly fsid: string;
  layout: Layout | undefined = undefined;
  private readonly layouts: Layouts;
  private readonly rounds: CommitRounds;
  /** A LAYOUTGET with all that leads up to it, and the part of that which I/O waits for. */
  private asking: { recalled: boolean; done: Promise<void>; brief: Promise<void> } | undefined = undefined;
  private returning: Promise<void> | undefined = undefined;
  private pausedUntil = 0;
  private failures = 0;
  private closed = false;

  constructor(layouts: Layouts, fileHandle: FileHandle, fsid: string, rounds: CommitRounds) {
    this.layouts = layouts;
    this.fileHandle = fileHandle;
    this.fsid = fsid;
    this.rounds = rounds;
  }

  /** Whether I/O is left to the metadata server for now. A new layout would let a doubtful write in again. */
  get paused(): boolean {
    const { layouts } = this;
    if (this.closed || !layouts.usable || layouts.doubts.has(this.fileHandle)) return true;
    return layouts.clock.now() < this.pausedUntil;
  }

  /** A layout that covers the start of this I/O, if one can be had soon. */
  async layoutFor(
    target: IoTarget,
    offset: bigint,
    length: number,
    writing: boolean,
  ): Promise<Layout | undefined> {
    const covering = (): Layout | undefined =>
      this.layout?.phase === 'held' && this.layout.segmentAt(offset, writing) ? this.layout : undefined;
    // The one that is on its way may be only for reading.
    if (!covering()) await this.asking?.brief;
    if (!covering() && !this.asking && !this.paused) {
      const asking = { recalled: false, done: Promise.resolve(), brief: Promise.resolve() };
      this.asking = asking;
      asking.done = this.ask(target, offset, length, writing).finally(() => {
        this.asking = undefined;
        if (!this.layout) this.layouts.leave(this);
      });
      asking.brief = briefly(this.layouts.clock, asking.done);
    }
    if (!covering()) await this.asking?.brief;
    return this.paused ? undefined : covering();
  }

  /** After a failure that concerns this file. `problem` is for the log, unless that has been told. */
  backOff(problem: string | undefined): void {
    const { clock } = this.layouts;
    if (problem !== undefined) this.layouts.complain(problem);
    if (clock.now() >= this.pausedUntil) this.pausedUntil = clock.now() + pauseAfter(this.failures++);
    void this.giveBack();
  }

  recall(stateid?: Stateid): Promise<void> | undefined {
    const { layout, asking } = this;
    // The reply that the recall has overtaken is returned unused (section 12.5.5.2).
    if (asking) asking.recalled = true;
    this.pausedUntil = Math.max(this.pausedUntil, this.layouts.clock.now() + PAUSE_AFTER_RECALL);
    if (!layout || (stateid && stateid.other !== layout.stateid.other)) return undefined;
    if (stateid && ((stateid.seqid - layout.stateid.seqid) | 0) > 0) layout.stateid = stateid;
    layout.recalled();
    return this.giveBack();
  }

  /** The server no longer has it. What was written under it and not committed is written again. */
  lose(): void {
    this.layout?.leave('void');
    if (this.layout) this.drop(this.layout);
  }

  /** Ends the I/O under it, commits that, and returns it. Never rejects. */
  giveBack(): Promise<void> {
    const { layout } = this;
    if (layout?.phase === 'held') {
      layout.leave('returning');
      this.returning = this.commitAndReturn(layout);
    }
    return this.returning ?? Promise.resolve();
  }

  /** At the file's last close. `defer` sends a request along with its CLOSE. */
  close(defer: (request: Request) => Promise<void>): void {
    const { layout, layouts, asking } = this;
    this.closed = true;
    if (layout?.phase === 'held' && layout.calls.size === 0 && this.rounds.quiet && !asking) {
      this.lose();
      layouts.returned(this.fileHandle, defer(layout.returnRequest));
    } else if (layout || asking) {
      const returned = Promise.resolve(asking?.done).then(() => this.giveBack());
      layouts.returned(this.fileHandle, returned);
    }
  }

  private async commitAndReturn(layout: Layout): Promise<void> {
    const { client, log } = this.layouts;
    await Promise.all(layout.calls);
    await this.rounds.finish();
    const requests = (): Request[] => {
      if (layout.phase === 'void') throw new LayoutGone();
      return [PUTFH(this.fileHandle), layout.returnRequest];
    };
    await client
      .send(layout.credential, requests, { hasFallback: true })
      .catch((error: unknown) => log.debug?.(`a layout was not returned: ${messageOf(error)}`));
    layout.leave('void');
    this.drop(layout);
  }

  private drop(layout: Layout): void {
    this.layouts.ended(layout.stateid);
    if (this.layout !== layout) return;
    this.layout = undefined;
    if (!this.asking) this.layouts.leave(this);
  }

  private async ask(target: IoTarget, offset: bigint, length: number, writing: boolean): Promise<void> {
    const { layouts, fileHandle } = this;
    const { client } = layouts;
    // A server that has only parts of a file to give must still cover this I/O.
    const minLength = offset + BigInt(length);
    const iomode =
      writing || this.layout?.segments.some(({ writable }) => writable) ? IoMode.RW : IoMode.READ;
    await this.giveBack();
    await layouts.enter(this);
    let { epoch } = layouts;
    const requests = (): [Request, ReturnType<typeof LAYOUTGET>] => {
      if (this.closed) throw new LayoutGone();
      epoch = layouts.epoch;
      const request = LAYOUTGET({
        signalAvailable: false,
        type: LayoutType.FILES,
        iomode,
        offset: 0n,
        length: MAX_UINT64,
        minLength,
        stateid: realStateid(target, writing, offset, length),
        maxCount: Math.min(LAYOUT_BYTES, client.limits.cachedReplyBytes - OTHER_RESULT_BYTES),
      });
      return [PUTFH(fileHandle), request];
    };
    try {
      const [, granted] = await client.send(target.credential, requests, {
        resultsLimit: LAYOUT_BYTES,
        hasFallback: true,
      });
      if (epoch !== layouts.epoch) return;
      this.layout = new Layout(target.credential, granted.stateid);
      this.layout.adopt(granted);
      if (this.asking?.recalled) void this.giveBack();
      else if (!layouts.mayStripe(fileHandle)) this.backOff(undefined);
      else if (!this.layout.segmentAt(offset, writing)) this.backOff('it does not cover what was asked for');
    } catch (error) {
      // A server may have no layout for a file, now or ever.
      if (!(error instanceof LayoutGone))
        this.backOff(error instanceof NfsError ? undefined : messageOf(error));
    }
  }
}
