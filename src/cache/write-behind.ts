// Gets one file's dirty data to stable storage.
//
// Writes gather in an open batch, from which whole blocks leave at once as UNSTABLE WRITEs. A flush,
// the age limit or a lack of memory closes the batch: the rest of it is sent, and one COMMIT follows.
// Later writes go to the next batch, so a busy writer cannot keep a flush waiting. Data stays in memory
// until a COMMIT returns the verifier that its WRITE did (RFC 8881 section 18.3.4).
import type { Timer } from '../base/clock.ts';
import type { FileIo, RangeData } from './cached-file.ts';
import { CLEAN, type Dirty, type Extent, type Sent } from './file-extents.ts';
import { lengthOf, type Range, RangeMap } from './range-map.ts';
import type { FileParts } from './resources.ts';
import { commitFor, writeFully } from './transfer.ts';
import { WireRanges } from './wire-ranges.ts';

/** sync(2) never reaches a FUSE daemon, so this is how long data can stay only in memory. */
export const DIRTY_AGE_MILLISECONDS = 5000;
/** A server that keeps losing unstable data gets stable writes. */
const MOST_LOSSES = 2;
const MOST_PARTS = 256;
/** Runs up to this size share a call. Each counts as this much longer, for its own arguments. */
const SMALL_RUN = 128 * 1024;
const RUN_OVERHEAD = 64;
/** How many runs are looked at in search of those that can share a call. */
const RUNS_SEARCHED = 256;

class Batch {
  readonly dirty: RangeMap<Extent> = new RangeMap();
  readonly waiters: (() => void)[] = [];
  writing = 0;
  uncommitted = 0;
}

interface Flight<Who> extends Sent {
  readonly who: Who;
  readonly batch: Batch;
  verifiers: readonly string[];
}

/** A flight, with the memory that it has pinned. */
interface Load<Who> extends RangeData {
  readonly flight: Flight<Who>;
  readonly members: readonly Extent[];
}

export class WriteBehind<Who> {
  readonly wire: WireRanges = new WireRanges();
  private readonly file: FileParts<Who>;
  private readonly idle: () => void;
  private open: Batch = new Batch();
  /** The oldest comes first. */
  private closed: Batch[] = [];
  /** Blocks of the open batch that are wholly dirty. */
  private fullBlocks: bigint[] = [];
  private uncommitted: Flight<Who>[] = [];
  private diverted: { readonly batch: Batch; readonly through: FileIo<Who> } | undefined;
  private ageTimer: Timer | undefined;
  private committing = false;
  private inLine = false;
  private losses = 0;
  /** Counts discards. The reply to a call from before one means nothing. */
  private era = 0;

  /** `idle` hears when nothing is unflushed or on the wire. */
  constructor(file: FileParts<Who>, idle: () => void) {
    this.file = file;
    this.idle = idle;
  }

  /** Where new dirty extents go. Whoever adds some calls `added`. */
  get gathering(): RangeMap<Extent> {
    return this.open.dirty;
  }

  get flushing(): boolean {
    return this.closed.length > 0;
  }

  get unflushed(): boolean {
    return this.flushing || !settled(this.open);
  }

  get flushIsOneWrite(): boolean {
    const { first } = this.open.dirty;
    if (first === undefined || this.flushing || !this.wire.empty) return false;
    return this.isAllOf(this.open, this.runFrom(this.open, first.start));
  }

  added(start: bigint, end: bigint): void {
    const { resources, io } = this.file;
    if (this.ageTimer === undefined && !settled(this.open)) {
      this.ageTimer = resources.clock.after(DIRTY_AGE_MILLISECONDS, () => this.push());
      if (!this.flushing) resources.pushable.add(this);
    }
    const size = BigInt(io.writeSize);
    for (let block = start - (start % size); block + size <= end; block += size) {
      if (this.isFull(block) && this.fullBlocks.at(-1) !== block) this.fullBlocks.push(block);
    }
    if (this.fullBlocks.length > 0) this.advance();
    resources.relievePressure();
  }

  /** Starts a flush that nobody waits for. */
  push(): void {
    this.closeBatch();
    this.advance();
  }

  flush(through?: FileIo<Who>): Promise<void> {
    if (through) this.diverted = { batch: this.open, through };
    this.closeBatch();
    const last = this.closed.at(-1);
    if (last === undefined) return Promise.resolve();
    return new Promise((resolve) => {
      last.waiters.push(resolve);
      this.advance();
    });
  }

  /** The caller drops the extents. */
  discard(): void {
    this.era++;
    this.closeBatch();
    this.uncommitted = [];
    for (const batch of this.closed.splice(0)) for (const resolve of batch.waiters) resolve();
  }

  /** Sends what can be sent, commits what is due, and ends the flushes that are done. */
  advance(): void {
    const { resources } = this.file;
    while (this.maySend() && this.sendOne());
    for (let oldest = this.closed[0]; oldest && settled(oldest); oldest = this.closed[0]) {
      this.closed.shift();
      for (const resolve of oldest.waiters) resolve();
      if (this.flushing || settled(this.open)) continue;
      resources.pushable.add(this);
      resources.relievePressure();
    }
    const oldest = this.closed[0];
    if (oldest?.dirty.empty && oldest.writing === 0 && !this.committing) void this.commit();
    if (!this.unflushed && this.wire.empty) this.idle();
    if (this.inLine || resources.writeWindow.hasRoom) return;
    if (this.fullBlocks.length === 0 && this.closed.every((batch) => batch.dirty.empty)) return;
    this.inLine = true;
    resources.senders.join(() => {
      if (!resources.writeWindow.hasRoom) return false;
      this.inLine = false;
      this.sendOne();
      this.advance();
      return true;
    });
  }

  /** Files take turns in the window, but a program that waits for a flush always has one call out. */
  private maySend(): boolean {
    const { writeWindow, senders } = this.file.resources;
    if (writeWindow.hasRoom && (senders.empty || !this.inLine)) return true;
    return this.wire.empty && this.closed.some((batch) => batch.waiters.length > 0);
  }

  private closeBatch(): void {
    this.ageTimer?.cancel();
    this.ageTimer = undefined;
    this.file.resources.pushable.delete(this);
    if (settled(this.open)) return;
    this.closed.push(this.open);
    this.open = new Batch();
    this.fullBlocks = [];
  }

  private isFull(block: bigint): boolean {
    const end = block + BigInt(this.file.io.writeSize);
    let at = block;
    while (at < end) {
      const extent = this.open.dirty.from(at);
      if (extent === undefined || extent.start > at) return false;
      at = extent.end;
    }
    return true;
  }

  /** The dirty bytes from `start` that one WRITE can carry: without a gap, and of one writer. */
  private runFrom(batch: Batch, start: bigint): Range {
    const size = BigInt(this.file.io.writeSize);
    const first = batch.dirty.from(start) as Extent;
    let end = first.end;
    while (end - start <= size) {
      const next = batch.dirty.from(end);
      if (next?.start !== end || (next.state as Dirty).who !== (first.state as Dirty).who)
        return { start, end };
      end = next.end;
    }
    // A long run is cut at block boundaries, which spares the server partial pages.
    return { start, end: start - (start % size) + size };
  }

  private isAllOf(batch: Batch, run: Range): boolean {
    if (batch.writing > 0 || batch.uncommitted > 0) return false;
    return batch.dirty.first?.start === run.start && batch.dirty.from(run.end) === undefined;
  }

  private sendOne(): boolean {
    for (const batch of this.closed) {
      for (let extent = batch.dirty.first; extent !== undefined; ) {
        const run = this.runFrom(batch, extent.start);
        if (this.wire.firstWithin(run.start, run.end) === undefined) {
          const whole = this.isAllOf(batch, run);
          const runs = whole ? [run] : this.smallRunsFrom(batch, run);
          if (runs.length > 1) void this.sendTogether(batch, runs);
          else void this.send(batch, run, whole, whole && batch.waiters.length > 0);
          return true;
        }
        extent = batch.dirty.from((batch.dirty.from(run.end - 1n) as Extent).end);
      }
    }
    for (let block = this.fullBlocks.shift(); block !== undefined; block = this.fullBlocks.shift()) {
      if (!this.isFull(block)) continue;
      const run = this.runFrom(this.open, block);
      // A block that is being rewritten while it is on the wire waits for its batch to close.
      if (this.wire.firstWithin(run.start, run.end) !== undefined) continue;
      void this.send(this.open, run, false, false);
      return true;
    }
    return false;
  }

  /** `first`, and the runs of its writer that fit in one call with it. */
  private smallRunsFrom(batch: Batch, first: Range): Range[] {
    const { mostRanges, writeSize } = this.file.io;
    const runs = [first];
    if (lengthOf(first) > SMALL_RUN || this.losses >= MOST_LOSSES) return runs;
    const writerAt = (start: bigint): unknown => ((batch.dirty.from(start) as Extent).state as Dirty).who;
    const who = writerAt(first.start);
    let room = writeSize - lengthOf(first) - RUN_OVERHEAD;
    for (let seen = 0, run = first; seen < RUNS_SEARCHED && runs.length < mostRanges; seen++) {
      const next = batch.dirty.from((batch.dirty.from(run.end - 1n) as Extent).end);
      if (next === undefined) break;
      run = this.runFrom(batch, next.start);
      if (lengthOf(run) > SMALL_RUN || writerAt(run.start) !== who) continue;
      if (this.wire.firstWithin(run.start, run.end) !== undefined) continue;
      room -= lengthOf(run) + RUN_OVERHEAD;
      if (room < 0) break;
      runs.push(run);
    }
    return runs;
  }

  private async send(batch: Batch, run: Range, whole: boolean, awaited: boolean): Promise<void> {
    const { resources } = this.file;
    const { era, diverted } = this;
    const io = whole && diverted?.batch === batch ? diverted.through : this.file.io;
    const load = this.load(batch, run);
    const stable = whole || this.losses >= MOST_LOSSES;
    const leaveWindow = resources.writeWindow.enter(
      lengthOf(run),
      !stable && lengthOf(run) === io.writeSize,
      io.links,
    );
    try {
      const { flight, offset, data, advice } = load;
      const urgency = awaited ? 'normal' : 'bulk';
      this.written(flight, await writeFully(io, flight.who, offset, data, stable, advice, urgency), era);
    } catch (error) {
      if (era === this.era) this.fail([load.flight], error);
    }
    this.unload([load], leaveWindow);
  }

  /** If the runs are all that is left of their batch, the call commits them too. */
  private async sendTogether(batch: Batch, runs: readonly Range[]): Promise<void> {
    const { io, resources } = this.file;
    const { era } = this;
    const alone = this.wire.empty && this.uncommitted.length === 0 && !this.committing;
    const loads = runs.map((run) => this.load(batch, run));
    const flights = loads.map(({ flight }) => flight);
    const { who } = flights[0] as Flight<Who>;
    const commit = alone && batch.dirty.empty;
    const urgency = commit && batch.waiters.length > 0 ? 'normal' : 'bulk';
    const bytes = runs.reduce((sum, run) => sum + lengthOf(run), 0);
    const leaveWindow = resources.writeWindow.enter(bytes, false);
    const singly = async ({ flight, offset, data, advice }: Load<Who>): Promise<void> => {
      try {
        this.written(flight, await writeFully(io, who, offset, data, false, advice, urgency), era);
      } catch (error) {
        if (era === this.era) this.fail([flight], error);
      }
    };
    try {
      const verifiers = await (async () => io.writeRanges(who, loads, commit, urgency))();
      if (verifiers) for (const flight of flights) this.written(flight, verifiers, era);
      else if (era === this.era) await Promise.all(loads.map(singly));
    } catch (error) {
      if (era === this.era) this.fail(flights, error);
    }
    this.unload(loads, leaveWindow);
  }

  private load(batch: Batch, { start, end }: Range): Load<Who> {
    const { extents, resources } = this.file;
    this.diverted = undefined;
    const members = batch.dirty.within(start, end);
    const who = ((members[0] as Extent).state as Dirty).who as Who;
    const flight: Flight<Who> = { kind: 'sent', start, end, who, batch, verifiers: [], outdated: false };
    const parts = members.map((member) => {
      const extent = member.start < start ? extents.split(member, start) : member;
      if (extent.end > end) extents.split(extent, end);
      extents.setState(extent, flight);
      resources.pool.pin(extent.segment);
      return extent.bytes();
    });
    const data = parts.length > MOST_PARTS ? [Buffer.concat(parts)] : parts;
    this.wire.insert(flight);
    batch.writing++;
    return { flight, members, offset: start, data, advice: this.file.adviceForWrite(start, end) };
  }

  private written(flight: Flight<Who>, verifiers: readonly string[], era: number): void {
    flight.verifiers = verifiers;
    if (verifiers.length === 0) {
      this.markStable(flight);
    } else if (era === this.era) {
      this.uncommitted.push(flight);
      flight.batch.uncommitted++;
    }
  }

  private unload(loads: readonly Load<Who>[], leaveWindow: () => void): void {
    const { resources } = this.file;
    for (const { flight, members } of loads) {
      flight.batch.writing--;
      this.wire.release(flight);
      for (const member of members) resources.pool.unpin(member.segment);
    }
    leaveWindow();
    resources.senders.wake();
    this.advance();
  }

  /** It vouches only for the WRITEs that were answered before it was sent. */
  private async commit(): Promise<void> {
    const { era } = this;
    const flights = this.uncommitted.splice(0);
    this.committing = true;
    try {
      const { who } = flights.at(-1) as Flight<Who>;
      const isKept = await commitFor(
        this.file.io,
        who,
        flights.flatMap(({ verifiers }) => verifiers),
      );
      const lost: Flight<Who>[] = [];
      for (const flight of flights) {
        if (flight.verifiers.every(isKept)) this.markStable(flight);
        else lost.push(flight);
      }
      if (lost.length === 0) this.losses = 0;
      else if (era === this.era) this.writeAgain(lost);
    } catch (error) {
      if (era === this.era) this.fail(flights, error);
    }
    for (const flight of flights) flight.batch.uncommitted--;
    this.committing = false;
    this.advance();
  }

  private markStable(flight: Flight<Who>): void {
    const { extents } = this.file;
    for (const extent of extents.inState(flight, flight)) {
      if (flight.outdated || extent.segment.use === 'once') extents.drop(extent);
      else extents.setState(extent, CLEAN);
    }
  }

  private writeAgain(lost: readonly Flight<Who>[]): void {
    const { extents, resources } = this.file;
    this.losses++;
    for (const flight of lost) {
      for (const extent of extents.inState(flight, flight)) {
        resources.counters.rewrittenBytes += lengthOf(extent);
        extents.setState(extent, { kind: 'dirty', who: flight.who, peers: this.open.dirty });
      }
    }
    // Some of what was lost may have been overwritten since, so each flush now waits for all there is.
    this.closeBatch();
    const last = this.closed.at(-1) as Batch;
    const waiters = this.closed.flatMap((batch) => batch.waiters.splice(0));
    for (const waiter of waiters) last.waiters.push(waiter);
  }

  private fail(flights: readonly Flight<Who>[], error: unknown): void {
    const { extents, io } = this.file;
    for (const flight of flights) {
      for (const extent of extents.inState(flight, flight)) extents.drop(extent);
      io.writeFailed(error, flight.who, flight);
    }
  }
}

function settled(batch: Batch): boolean {
  return batch.dirty.empty && batch.writing === 0 && batch.uncommitted === 0;
}
