// Brings one slot back in step while the others keep working
// (draft-mzhang-nfsv4-sequence-id-calibration-01 section 2.1).
import { type Clock, sleep } from '../../base/clock.ts';
import type { Request } from '../../protocol/operation.ts';
import { SEQUENCE_QUERY } from '../../protocol/operations/drafts.ts';
import { SEQUENCE } from '../../protocol/operations/session.ts';
import { readLeading } from '../../protocol/reply-reading.ts';
import { NfsError, Status } from '../../protocol/status.ts';
import { ConnectionLost, RpcError } from '../../rpc/channel.ts';
import { XdrError } from '../../xdr/reader.ts';
import { backOff } from '../back-off.ts';
import type { Link } from '../connections/link.ts';
import type { Paths } from '../connections/paths.ts';
import { type DraftProbes, ProbeBarred } from './draft-probes.ts';
import type { Session } from './session.ts';
import { nextSequenceid, type Slot } from './slot-table.ts';

/** What the server has of the drafts; `undefined` until it has been asked. */
export interface Capabilities {
  workflowTag: boolean | undefined;
  sessionCtl: boolean | undefined;
  sequenceQuery: boolean | undefined;
  fence: boolean;
}

/** A probe is taken by a slot that stands at its number or just before, so every other number will do. */
const PROBE_DISTANCES = [2, -1, 4, -3, 6, 8];

/** Whatever the server made of a probe, as against a failure on our side. */
export function isRefusal(error: unknown): boolean {
  return [NfsError, RpcError, XdrError, ProbeBarred].some((kind) => error instanceof kind);
}

export class Calibration {
  private readonly paths: Paths;
  private readonly clock: Clock;
  private readonly capabilities: Capabilities;
  private readonly probes: DraftProbes;

  constructor(paths: Paths, clock: Clock, capabilities: Capabilities, probes: DraftProbes) {
    this.paths = paths;
    this.clock = clock;
    this.capabilities = capabilities;
    this.probes = probes;
  }

  /**
   * Whether the slot is in step again. `unsure` is for a request that the server may or may not have
   * taken, and `misordered` for one whose number it refused.
   */
  async repair(session: Session, slot: Slot, trouble: 'unsure' | 'misordered'): Promise<boolean> {
    const refused = nextSequenceid(slot);
    if (trouble === 'unsure' && (await this.probe(session, slot, refused))) return true;
    const queried = await this.query(session, slot.id);
    if (queried !== undefined) {
      slot.sequenceid = queried;
      return true;
    }
    // 1 is for a slot that the server let go of and made anew.
    for (const guess of new Set([...PROBE_DISTANCES.map((distance) => (refused + distance) >>> 0), 1])) {
      if (await this.probe(session, slot, guess)) return true;
    }
    return false;
  }

  /** The server's number for the slot, if it tells. */
  async query(session: Session, slotid: number): Promise<number | undefined> {
    if (this.capabilities.sequenceQuery === false) return undefined;
    const { id: sessionId, minorVersion } = session;
    try {
      const request = SEQUENCE_QUERY[minorVersion]({ sessionId, slotid });
      const answer = await this.paths.onAny((link) =>
        this.capabilities.sequenceQuery
          ? link.ask(minorVersion, request)
          : this.askOnce(link, session, request),
      );
      this.capabilities.sequenceQuery = true;
      return answer.sessionId === sessionId && answer.slotid === slotid ? answer.sequenceid : undefined;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      this.capabilities.sequenceQuery ??= false;
      return undefined;
    }
  }

  private async askOnce<R>(link: Link, { minorVersion }: Session, request: Request<R>): Promise<R> {
    const { probes, clock } = this;
    if (probes.isBarred(request.operation)) throw new ProbeBarred(request.operation);
    const timer = clock.after(probes.patience, () => link.close(new Error('a probe went unanswered')));
    try {
      return await link.ask(minorVersion, request);
    } catch (error) {
      const isFinal = error instanceof ConnectionLost && !probes.mayReplay(request.operation);
      throw isFinal ? probes.unanswered(request.operation) : error;
    } finally {
      timer.cancel();
    }
  }

  /** Sends a lone SEQUENCE. Whether it counts as new or as a retry, the slot then stands at that number. */
  private async probe(session: Session, slot: Slot, sequenceid: number): Promise<boolean> {
    for (let delays = 0; session.state === 'live'; delays++) {
      const request = SEQUENCE({
        sessionId: session.id,
        sequenceid,
        slotid: slot.id,
        highestSlotid: session.slots.highestBusy,
        cacheThis: false,
      });
      const reader = await this.paths.onAny((link) => link.exchange(session.minorVersion, request));
      const status = readLeading(reader, [request], 1).failure?.status ?? Status.OK;
      if (status === Status.OK || status === Status.RETRY_UNCACHED_REP || status === Status.SEQ_FALSE_RETRY) {
        slot.sequenceid = sequenceid;
        return true;
      }
      if (status === Status.SEQ_MISORDERED) return false;
      if (status !== Status.DELAY) throw new NfsError(status, SEQUENCE.opName);
      await sleep(this.clock, backOff(delays));
    }
    return false;
  }
}
