// Makes one file's striped writes stable (RFC 8881 sections 12.5.4, 13.7 and 13.8).
//
// Answered WRITEs gather in a round. A round ends with a COMMIT to each server that holds unstable data of it, and then
// one LAYOUTCOMMIT. If any of that fails, or a verifier differs, the round is lost. Whoever wrote keeps the data until
// then, and writes it again, so no failure here loses anything.
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { messageOf } from '../../base/log.ts';
import { Mutex } from '../../base/mutex.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { Request } from '../../protocol/operation.ts';
import { COMMIT } from '../../protocol/operations/data.ts';
import { LAYOUTCOMMIT, LayoutType } from '../../protocol/operations/layouts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { Client } from '../client.ts';
import type { CompoundSender, StripeOf } from '../compound-sender.ts';
import type { Route } from './data-servers.ts';
import { type Layout, LayoutGone, NO_BODY } from './layout.ts';

/** A server's verifier is 8 bytes, so none is mistaken for one of these. */
const RECEIPT = 'layout round ';
const COMMIT_ALL = COMMIT({ offset: 0n, count: 0 });

/** Numbers the rounds of all files, so that a receipt never fits another's. */
let lastRound = 0;

export function isReceipt(verifier: string): boolean {
  return verifier.startsWith(RECEIPT);
}

export function receiptFor(round: number): string {
  return `${RECEIPT}${round}`;
}

/** Unstable data, and where its COMMIT goes. */
export interface Unstable {
  readonly route: Route;
  readonly fileHandle: FileHandle;
  readonly verifier: ByteString;
  /** The data server's session at the time. NFS-Ganesha's verifier is always zero, but a restart ends its sessions. */
  readonly sessionId: string | undefined;
}

/** A range that a data server took, and that the metadata server has to hear of. */
export interface Unpublished {
  readonly layout: Layout;
  readonly start: bigint;
  readonly end: bigint;
}

export interface RoundHost {
  readonly client: Client;
  readonly fileHandle: FileHandle;
  readonly thenAttributes: Request<Attributes | undefined>;
  /** Runs a call that changes the file. `attributesOf` finds the attributes that followed the change. */
  changing<T>(call: () => Promise<T>, attributesOf: (result: T) => Attributes | undefined): Promise<T>;
  /** A server has refused a commit, so that the layout should be left alone for a while. */
  refused(problem: string | undefined): void;
}

class Round {
  readonly number = ++lastRound;
  readonly unstable: Unstable[] = [];
  credential: Credential | undefined = undefined;
  range: Unpublished | undefined = undefined;
  lost = false;
}

export class CommitRounds {
  private readonly host: RoundHost;
  private readonly mutex = new Mutex();
  private open = new Round();
  /** The receipts up to this one are not honoured. That may include sound ones, which costs only a second write. */
  private lostUpTo = this.open.number - 1;
  /** None rejects. */
  private readonly writes = new Set<Promise<unknown>>();
  private barrier: Promise<unknown> | undefined = undefined;
  /** As the metadata server showed it after the last LAYOUTCOMMIT. */
  publishedSize = 0n;

  constructor(host: RoundHost) {
    this.host = host;
  }

  get quiet(): boolean {
    return !this.open.credential && !this.mutex.busy;
  }

  /** Every write to the file goes through here, whichever server takes it. `write` must not wait for `finish`. */
  async admit<T>(write: () => Promise<T>): Promise<T> {
    while (this.barrier) await this.barrier;
    return tracked(this.writes, write());
  }

  /** For a WRITE that was just answered. Yields the number of its round. */
  note(credential: Credential, unstable: Unstable | undefined, range: Unpublished | undefined): number {
    const round = this.open;
    round.credential = credential;
    if (unstable && !round.unstable.some((other) => sameCommit(other, unstable)))
      round.unstable.push(unstable);
    if (range) {
      round.range ??= range;
      round.lost ||= round.range.layout !== range.layout;
      if (range.start < round.range.start) round.range = { ...round.range, start: range.start };
      if (range.end > round.range.end) round.range = { ...round.range, end: range.end };
    }
    return round.number;
  }

  /** Settles every WRITE that has been noted. Never rejects. */
  finish(): Promise<void> {
    return this.mutex.run(async () => {
      const round = this.open;
      const { credential } = round;
      if (!credential) return;
      this.open = new Round();
      const kept = await Promise.all(round.unstable.map((each) => this.commit(credential, each)));
      const sound = !round.lost && !kept.includes(false);
      if (!sound || (round.range && !(await this.publish(credential, round.range))))
        this.lostUpTo = round.number;
    });
  }

  /** After `finish`: whether the data of that receipt is stable, and known to the metadata server. */
  honours(receipt: string): boolean {
    return Number(receipt.slice(RECEIPT.length)) > this.lostUpTo;
  }

  private async commit(credential: Credential, unstable: Unstable): Promise<boolean> {
    const { route, fileHandle, verifier, sessionId } = unstable;
    const send = (client: CompoundSender, stripeOf?: StripeOf): Promise<[unknown, ByteString]> =>
      client.send(credential, [PUTFH(fileHandle), COMMIT_ALL], { hasFallback: true, stripeOf });
    try {
      if (route === 'metadata') return (await send(this.host.client))[1] === verifier;
      const { server, session } = route;
      if (session.over) return false;
      const stripeOf = { server: this.host.client.statistics, fileHandle: this.host.fileHandle, shift: 0n };
      const [, current] = await session.run(() => send(session.client, stripeOf));
      if (current === verifier && session.client.sessionId === sessionId) return true;
      server.complain('it has restarted, and what it had not committed is written again');
    } catch (error) {
      if (route === 'metadata') this.host.refused(messageOf(error));
      else if (!route.session.over) {
        route.server.complain(messageOf(error));
        this.host.refused(undefined);
      }
    }
    return false;
  }

  /**
   * NFS-Ganesha truncates the file to the last byte that a LAYOUTCOMMIT names, if it knew of a smaller size. So one
   * that extends the file runs alone, and names all that has been written by then.
   */
  private publish(credential: Credential, range: Unpublished): Promise<boolean> {
    if (range.end <= this.publishedSize) return this.commitLayout(credential, range);
    const { layout } = range;
    const alone = async (): Promise<boolean> => {
      // The metadata server may hold back its own WRITEs until a recalled layout is returned.
      const recalled = layout.wantedBack().then(() => Promise.all(layout.calls));
      await Promise.race([Promise.all(this.writes), recalled]);
      const { end = 0n } = this.open.range ?? {};
      return this.commitLayout(credential, end > range.end ? { ...range, end } : range);
    };
    const published = alone().finally(() => {
      this.barrier = undefined;
    });
    this.barrier = published;
    return published;
  }

  /**
   * NFS-Ganesha goes by a size that it has cached, and so would cut off what another client has written further on.
   * A LAYOUTCOMMIT that names no last byte comes first, and has it learn the true size.
   */
  private async commitLayout(credential: Credential, { layout, start, end }: Unpublished): Promise<boolean> {
    const { client, fileHandle, thenAttributes } = this.host;
    const request = (lastWriteOffset: bigint | undefined): Request => {
      if (layout.phase === 'void') throw new LayoutGone();
      return LAYOUTCOMMIT({
        offset: start,
        length: end - start,
        reclaim: false,
        stateid: layout.stateid,
        lastWriteOffset,
        timeModify: undefined,
        type: LayoutType.FILES,
        body: NO_BODY,
      });
    };
    try {
      const [, , , attributes] = await this.host.changing(
        () =>
          client.send(
            credential,
            () => [PUTFH(fileHandle), request(undefined), request(end - 1n), thenAttributes],
            {
              hasFallback: true,
            },
          ),
        (results) => results[3],
      );
      this.publishedSize = attributes?.size ?? 0n;
      return true;
    } catch (error) {
      if (layout.phase !== 'void') this.host.refused(messageOf(error));
      return false;
    }
  }
}

function sameCommit(a: Unstable, b: Unstable): boolean {
  const sessionOf = ({ route }: Unstable): unknown => (route === 'metadata' ? route : route.session);
  return (
    sessionOf(a) === sessionOf(b) &&
    a.fileHandle === b.fileHandle &&
    a.verifier === b.verifier &&
    a.sessionId === b.sessionId
  );
}

/** Keeps `work` in `set` while it runs, in a form that never rejects. */
export function tracked<T>(set: Set<Promise<unknown>>, work: Promise<T>): Promise<T> {
  const leave = (): boolean => set.delete(entry);
  const entry: Promise<unknown> = work.then(leave, leave);
  set.add(entry);
  return work;
}
