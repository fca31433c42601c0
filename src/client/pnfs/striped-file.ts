// The I/O of one file under pNFS. Each piece goes to its data server, and to the metadata server if anything stands
// in the way (RFC 8881 sections 12.7.5 and 13.4). So an error that comes out of here is the metadata server's.
import type { Advice } from '../../base/advice.ts';
import { allOf } from '../../base/all-of.ts';
import { sliceParts } from '../../base/byte-parts.ts';
import { NO_BYTES } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import type { Description, Request } from '../../protocol/operation.ts';
import { Stable } from '../../protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { LayoutUtil } from '../../protocol/operations/layouts.ts';
import { placeOf, stripingFault } from '../../protocol/stripes.ts';
import type { FileHandle, Stateid } from '../../protocol/types.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { Priority } from '../compound-sender.ts';
import type { DataCalls, IoTarget, ReadOutcome, WriteOutcome } from '../data/data-calls.ts';
import { CommitRounds, type RoundHost, receiptFor, tracked, type Unstable } from './commit-rounds.ts';
import type { Route } from './data-servers.ts';
import type { DataSession } from './data-session.ts';
import { type Layout, LayoutGone } from './layout.ts';
import { LayoutHolder, realStateid } from './layout-holder.ts';
import type { Layouts } from './layouts.ts';

/** With a tiny stripe unit, a transfer ends short after this many. */
const MOST_PIECES = 256;

export interface StripedHost extends Omit<RoundHost, 'client' | 'refused'> {
  readonly fsid: string;
  /** To the metadata server. */
  readonly calls: DataCalls;
}

export interface Transfer {
  readonly target: IoTarget;
  readonly offset: bigint;
  readonly advice: Advice;
  readonly priority: Priority;
}

/** `verifier` is a receipt, unless the metadata server took it all. */
export type StripedWrite = Pick<WriteOutcome, 'count' | 'stable'> & { readonly verifier: string };

/** The part of a transfer that one server has. */
interface Piece {
  /** In the transfer. */
  readonly at: number;
  length: number;
  /** These two are of the data server's file. */
  readonly fileHandle: FileHandle;
  readonly offset: bigint;
  readonly route: Route;
}

interface Plan {
  readonly layout: Layout;
  readonly commitsThroughMetadata: boolean;
  readonly pieces: readonly Piece[];
}

type DataRoute = Exclude<Route, 'metadata'>;

/** IO_ADVISE is left to the metadata server. */
function adviceFor({ calls }: DataSession, operation: Description, advice: Advice): Advice {
  return calls.capabilities.known(operation) === false ? 0 : advice;
}

export class StripedFile {
  /** Over how many data servers its layout spreads it. */
  width = 1;
  private readonly layouts: Layouts;
  private readonly host: StripedHost;
  private readonly rounds: CommitRounds;
  private readonly holder: LayoutHolder;

  constructor(layouts: Layouts, host: StripedHost) {
    const { fileHandle, fsid } = host;
    const refused = (problem: string | undefined): void => this.holder.backOff(problem);
    this.layouts = layouts;
    this.host = host;
    this.rounds = new CommitRounds({ ...host, client: layouts.client, refused });
    this.holder = new LayoutHolder(layouts, fileHandle, fsid, this.rounds);
  }

  async read(transfer: Transfer, into: Buffer): Promise<ReadOutcome> {
    const { target, offset, advice, priority } = transfer;
    const plan = await this.plan(transfer, into.length, false);
    if (!plan) return this.host.calls.read(target, offset, into, advice, priority);
    const reads = plan.pieces.map((piece) =>
      this.readPiece(transfer, plan, piece, into.subarray(piece.at, piece.at + piece.length)),
    );
    let total = 0;
    for (const [index, { count, eof }] of (await allOf(reads)).entries()) {
      total += count;
      if (count < (plan.pieces[index] as Piece).length) return { count: total, eof };
    }
    return { count: total, eof: false };
  }

  /** For a write that the metadata server takes whole. */
  writePlainly(plainly: () => Promise<StripedWrite>): Promise<StripedWrite> {
    return this.rounds.admit(plainly);
  }

  async write(
    transfer: Transfer,
    data: readonly Buffer[],
    stable: boolean,
    plainly: () => Promise<StripedWrite>,
  ): Promise<StripedWrite> {
    const plan = await this.plan(transfer, totalLength(data), true);
    if (!plan) return this.writePlainly(plainly);
    const writePieces = (): Promise<number[]> =>
      allOf(
        plan.pieces.map((piece) =>
          this.writePiece(transfer, plan, piece, sliceParts(data, piece.at, piece.at + piece.length), stable),
        ),
      );
    try {
      const round = Math.min(...(await this.host.changing(writePieces, () => undefined)));
      const last = plan.pieces.at(-1) as Piece;
      const settled = round === Infinity;
      return {
        count: last.at + last.length,
        stable: settled,
        verifier: settled ? NO_BYTES : receiptFor(round),
      };
    } catch (error) {
      // Nobody will commit the pieces that worked, and a later LAYOUTCOMMIT of them could undo a truncate.
      await this.rounds.finish();
      throw error;
    }
  }

  /** Yields those of the receipts whose data is now stable. The rest has to be written again. */
  async commit(receipts: readonly string[]): Promise<string[]> {
    await this.rounds.finish();
    return receipts.filter((receipt) => this.rounds.honours(receipt));
  }

  /** The file may be about to shrink. */
  resizing(): void {
    this.rounds.publishedSize = 0n;
  }

  close(defer: (request: Request) => Promise<void>): void {
    this.holder.close(defer);
  }

  /** Yields nothing if no data server would take any of it. */
  private async plan(
    { target, offset }: Transfer,
    wanted: number,
    writing: boolean,
  ): Promise<Plan | undefined> {
    const { holder, host } = this;
    const { devices, dataServers } = this.layouts;
    if (holder.paused) this.width = 1;
    const layout = holder.paused ? undefined : await holder.layoutFor(target, offset, wanted, writing);
    const segment = layout?.segmentAt(offset, writing);
    if (!layout || !segment) return undefined;
    const device = await devices.get(segment.deviceId, target.credential).catch((error: unknown) => {
      if (layout.phase === 'held') holder.backOff(messageOf(error));
    });
    if (!device) return undefined;
    const fault = stripingFault(segment, device);
    if (fault) return void holder.backOff(fault);

    const length = Math.min(wanted, Number(segment.end - offset));
    const places: (ReturnType<typeof placeOf> & { at: number })[] = [];
    const routes = new Map<number, Promise<Route | undefined>>();
    for (let at = 0; at < length && places.length < MOST_PIECES; ) {
      const place = placeOf(segment, device, offset + BigInt(at));
      const { dataServer } = place;
      if (!routes.has(dataServer))
        routes.set(dataServer, dataServers.routeTo(device.addresses[dataServer] ?? []));
      places.push({ ...place, at, length: Math.min(place.length, length - at) });
      at += place.length;
    }
    const pieces: Piece[] = [];
    for (const place of places) {
      const route = await routes.get(place.dataServer);
      if (!route) devices.doubt(segment.deviceId);
      const previous = pieces.at(-1);
      const piece = { ...place, fileHandle: place.fileHandle ?? host.fileHandle, route: route ?? 'metadata' };
      if (previous?.route === 'metadata' && piece.route === 'metadata') previous.length += piece.length;
      else pieces.push(piece);
    }
    if (pieces.every(({ route }) => route === 'metadata')) return undefined;
    this.width = Math.min(device.dataServers.length, device.stripeIndices.length);
    return { layout, pieces, commitsThroughMetadata: (segment.util & LayoutUtil.COMMIT_THRU_MDS) !== 0 };
  }

  /**
   * Runs the calls of one piece on its data server, for as long as they work. `step` yields how many bytes it moved,
   * and this how many did in all.
   */
  private async onDataServer(
    { target, offset }: Transfer,
    { layout }: Plan,
    piece: Piece,
    step: (route: DataRoute, there: IoTarget, done: number) => Promise<number>,
  ): Promise<number> {
    const { route, fileHandle } = piece;
    if (route === 'metadata') return 0;
    const { server, session } = route;
    const stateid = (writing: boolean): Stateid => {
      if (layout.phase !== 'held' || !this.layouts.client.leaseValid) throw new LayoutGone();
      // The data server may not have heard of the latest seqid (section 13.9.1).
      return { seqid: 0, other: realStateid(target, writing, offset + BigInt(piece.at), piece.length).other };
    };
    const stripeOf = {
      server: this.layouts.client.statistics,
      fileHandle: this.host.fileHandle,
      shift: offset + BigInt(piece.at) - piece.offset,
    };
    const there = { fileHandle, credential: target.credential, stateid, ownOffset: piece.offset, stripeOf };
    let done = 0;
    try {
      while (done < piece.length && layout.phase === 'held' && !session.over) {
        const moved = await tracked(
          layout.calls,
          session.run(() => step(route, there, done)),
        );
        server.served();
        if (moved === 0) break;
        done += moved;
      }
    } catch (error) {
      if (error instanceof LayoutGone || session.over || layout.phase !== 'held') return done;
      server.complain(messageOf(error));
      this.holder.backOff(undefined);
    }
    return done;
  }

  /** A data server's end of file may be only a hole (section 13.10), so the metadata server is asked for the rest. */
  private async readPiece(transfer: Transfer, plan: Plan, piece: Piece, into: Buffer): Promise<ReadOutcome> {
    const { target, offset, advice, priority } = transfer;
    let ended = false;
    let count = await this.onDataServer(transfer, plan, piece, async ({ session }, there, done) => {
      if (ended) return 0;
      const rest = into.subarray(done, done + session.client.limits.readBytes);
      const hints = adviceFor(session, READ_WITH_ADVICE, advice);
      const outcome = await session.calls.read(there, piece.offset + BigInt(done), rest, hints, priority);
      ended = outcome.eof;
      return outcome.count;
    });
    while (count < into.length) {
      const at = offset + BigInt(piece.at + count);
      const rest = await this.host.calls.read(target, at, into.subarray(count), advice, priority);
      count += rest.count;
      if (rest.eof || rest.count === 0) return { count, eof: rest.eof };
    }
    return { count, eof: false };
  }

  /** Yields the first round that has some of it, or Infinity if it needs no commit of any kind. */
  private async writePiece(
    transfer: Transfer,
    plan: Plan,
    piece: Piece,
    data: readonly Buffer[],
    stable: boolean,
  ): Promise<number> {
    const { target, advice, priority } = transfer;
    const { host, rounds, layouts } = this;
    const { layout } = plan;
    const offset = transfer.offset + BigInt(piece.at);
    const onMetadata = ({ verifier }: WriteOutcome): Unstable => ({
      route: 'metadata',
      fileHandle: host.fileHandle,
      verifier,
      sessionId: undefined,
    });
    let round = Infinity;
    let unanswered: readonly Buffer[] | undefined;
    const step = async (route: DataRoute, there: IoTarget, done: number): Promise<number> => {
      const { calls, client } = route.session;
      const at = piece.offset + BigInt(done);
      const hints = adviceFor(route.session, WRITE_WITH_ADVICE, advice);
      unanswered = sliceParts(data, done, done + client.limits.writeBytes);
      const written = await calls.write(there, at, unanswered, stable && 'layout', hints, priority, []);
      unanswered = undefined;
      // That is how NFS-Ganesha reports a failure.
      if (written.count === 0) throw new ErrnoError('EIO', 'it wrote nothing');
      if (written.committed === Stable.LAYOUT_SYNC) return written.count;
      const { verifier } = written;
      const unstable = plan.commitsThroughMetadata
        ? onMetadata(written)
        : { route, fileHandle: piece.fileHandle, verifier, sessionId: client.sessionId };
      const start = offset + BigInt(done);
      const range = { layout, start, end: start + BigInt(written.count) };
      round = Math.min(round, rounds.note(target.credential, written.stable ? undefined : unstable, range));
      return written.count;
    };
    let count = await rounds.admit(() => this.onDataServer(transfer, plan, piece, step));
    const fence = piece.route === 'metadata' ? undefined : piece.route.session.fence;
    if (unanswered && fence) {
      layouts.doubts.add(host.fileHandle, offset + BigInt(count), unanswered, fence);
      // Without the layout, a data server that checks must refuse the write (section 13.6).
      await this.holder.giveBack();
    }
    while (count < piece.length) {
      const rest = sliceParts(data, count, piece.length);
      const at = offset + BigInt(count);
      const written = await rounds.admit(() =>
        host.calls.write(target, at, rest, stable, advice, priority, []),
      );
      if (written.count === 0) throw new ErrnoError('EIO', 'the server keeps moving no bytes');
      if (!written.stable)
        round = Math.min(round, rounds.note(target.credential, onMetadata(written), undefined));
      count += written.count;
    }
    return round;
  }
}
