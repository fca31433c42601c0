// One client ID and its session. A successor keeps the ID, and with it all opens and locks. It settles each slot
// that had a change on it, by a replay or a lone SEQUENCE (RFC 8881 section 2.10.6.2), and then makes a new session.
import type { ByteString } from '../../base/byte-string.ts';
import { sleep } from '../../base/clock.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Assembly } from '../../client/assembly.ts';
import { backOff } from '../../client/back-off.ts';
import type { Attempt } from '../../client/calls/attempt.ts';
import type { ClientJournal, Flavors } from '../../client/connect.ts';
import type { Link } from '../../client/connections/link.ts';
import type { Settled, Tuning } from '../../client/options.ts';
import type { RecoveryFacts } from '../../client/recovery/session-recovery.ts';
import type { Capabilities } from '../../client/session/calibration.ts';
import type { HandshakeFacts } from '../../client/session/handshake.ts';
import { Session, type Terms } from '../../client/session/session.ts';
import { SEQUENCE } from '../../protocol/operations/session.ts';
import { readLeading } from '../../protocol/reply-reading.ts';
import { Status } from '../../protocol/status.ts';
import { NFS_PROGRAM, NFS_VERSION, Procedure } from '../../protocol/types.ts';
import { XdrReader } from '../../xdr/reader.ts';
import type { Found } from '../journal/heap.ts';
import { FlightLedger, type Journal, Kind, Ledger } from '../journal/journal.ts';
import { type CredentialRow, credentialOf } from './credentials.ts';
import { Effect, type Effects } from './effects.ts';

/** More than the reply cache that is asked for. */
const LONGEST_REPLY = 16384;

interface ClientRow {
  readonly server: string;
  readonly flavors: Flavors;
  readonly handshake: HandshakeFacts;
  readonly recovery: RecoveryFacts;
  readonly sessionId: ByteString;
  readonly terms: Terms;
  readonly leaseSeconds: number | undefined;
  readonly capabilities: Capabilities;
  readonly tuning: Settled<Tuning>;
  readonly tag: bigint | undefined;
}

type CallRow = readonly [server: string, slotid: number, sequenceid: number];

/** The journals of all of a mount's clients, each under its server's key. */
export class ClientFacts {
  readonly journal: Journal;
  readonly effects: Effects;
  readonly clients: Ledger<string, ClientRow>;
  /** The inherited ones. */
  readonly calls: Ledger<object, CallRow>;
  /** A server that is dropped and entered again has two clients for a moment. The record is the later one's. */
  readonly latest = new Map<string, ClientJournal>();
  /** By server: what must be over before it gets a call, since its data servers may still run older ones. */
  readonly fences = new Map<string, Promise<unknown>>();
  /** The servers whose inherited client has just been put in place. */
  readonly resumed = new Set<string>();
  readonly inherited = new Map<string, { row: ClientRow; calls: Found<CallRow>[] }>();

  constructor(journal: Journal, effects: Effects) {
    this.journal = journal;
    this.effects = effects;
    this.clients = new Ledger(journal, Kind.client);
    this.calls = new Ledger(journal, Kind.call);
    for (const found of journal.take<ClientRow>(Kind.client)) {
      this.clients.adopt(found.row.server, found);
      this.inherited.set(found.row.server, { row: found.row, calls: [] });
    }
    for (const found of journal.take<CallRow>(Kind.call)) {
      this.calls.adopt(found, found);
      this.inherited.get(found.row[0])?.calls.push(found);
    }
  }

  of(server: string): ClientJournal {
    return new OneClient(this, server);
  }
}

class OneClient implements ClientJournal {
  readonly earlier: Flavors | undefined;
  private readonly facts: ClientFacts;
  private readonly server: string;
  private unsettled: readonly Found<CallRow>[] = [];
  /** By slot. */
  private readonly running: FlightLedger<CallRow>;
  private readonly witnessed: (Effect[] | undefined)[] = [];

  constructor(facts: ClientFacts, server: string) {
    this.facts = facts;
    this.server = server;
    this.running = new FlightLedger(facts.journal, Kind.call);
    this.earlier = facts.inherited.get(server)?.row.flavors;
  }

  resume(parts: Assembly): void {
    const { row, calls } = this.facts.inherited.get(this.server) as {
      row: ClientRow;
      calls: Found<CallRow>[];
    };
    this.facts.inherited.delete(this.server);
    this.unsettled = calls;
    this.facts.resumed.add(this.server);
    parts.handshake.resume(row.handshake);
    const session = new Session(row.sessionId, row.handshake.minorVersion, row.terms, row.tuning.slots);
    session.state = 'ending';
    parts.dispatcher.session = session;
    if (row.leaseSeconds) parts.lease.learn(row.leaseSeconds);
    Object.assign(parts.capabilities, row.capabilities);
    parts.options.tuning = row.tuning;
    parts.options.tag = row.tag;
    parts.recovery.resume(row.recovery, async () => {
      await Promise.all(calls.map((call) => this.settle(parts, session, call)));
      await this.facts.fences.get(this.server);
      this.facts.journal.commit();
    });
  }

  follow(parts: Assembly, flavors: Flavors): void {
    const { server } = this;
    const { journal, clients } = this.facts;
    const { dispatcher, recovery, handshake, lease, capabilities, options } = parts;
    dispatcher.journal = this;
    this.facts.latest.set(server, this);
    recovery.changed = (): void => {
      if (this.facts.latest.get(server) !== this) return;
      const { id: sessionId, terms } = dispatcher.session as Session;
      const leaseSeconds = lease.known ? lease.milliseconds / 1000 : undefined;
      const { tuning, tag } = options;
      const facts = { handshake: handshake.facts, recovery: recovery.facts };
      clients.put(server, {
        server,
        flavors,
        ...facts,
        sessionId,
        terms,
        leaseSeconds,
        capabilities,
        tuning,
        tag,
      });
      journal.commit();
    };
    recovery.changed();
  }

  forget(): void {
    if (this.facts.latest.get(this.server) !== this) return;
    this.facts.latest.delete(this.server);
    this.facts.clients.drop(this.server);
    for (const call of this.unsettled) this.facts.calls.drop(call);
    this.facts.journal.commit();
  }

  sending(attempt: Attempt): void {
    const { journal, effects, latest } = this.facts;
    if (attempt.changes && latest.get(this.server) === this) {
      const slot = attempt.slot.id;
      this.running.put(slot, [this.server, slot, attempt.sequenceid]);
      let start = 1;
      for (const { call, own } of attempt.parts) {
        const { witness } = call.options;
        if (witness instanceof Effect && effects.sending(witness, this.server, attempt, own, start))
          this.witnessed[slot] = [...(this.witnessed[slot] ?? []), witness];
        start += own.length;
      }
    }
    journal.commit();
  }

  answered({ slot }: Attempt, { buffer }: XdrReader, start: number): void {
    if (this.witnessed[slot.id])
      this.conclude(slot.id, Buffer.from(buffer.subarray(start, start + LONGEST_REPLY)));
  }

  finished({ changes, slot }: Attempt): void {
    if (!changes) return;
    this.running.drop(slot.id);
    this.conclude(slot.id, undefined);
  }

  private conclude(slot: number, reply: Buffer | undefined): void {
    for (const effect of this.witnessed[slot] ?? []) this.facts.effects.answered(effect, reply);
    this.witnessed[slot] = undefined;
  }

  /** Afterwards the old call has run or never will. */
  private async settle(
    { paths, settings }: Assembly,
    session: Session,
    found: Found<CallRow>,
  ): Promise<void> {
    const [, slotid, sequenceid] = found.row;
    const { effects, calls } = this.facts;
    const carried = effects
      .all()
      .filter(({ row }) => found.row.every((field, at) => row?.[8]?.[at] === field));
    const sequence = SEQUENCE({
      sessionId: session.id,
      sequenceid,
      slotid,
      highestSlotid: slotid,
      cacheThis: false,
    });
    /** Yields nothing if the server would not say. */
    const untilServed = async (send: (link: Link) => Promise<XdrReader>): Promise<Buffer | undefined> => {
      try {
        for (let delays = 0; ; delays++) {
          const reader = await paths.onAny(send);
          const reply = Buffer.from(reader.buffer.subarray(reader.position, reader.position + LONGEST_REPLY));
          if (readLeading(new XdrReader(reply), [sequence], 1).failure?.status !== Status.DELAY) return reply;
          await sleep(settings.clock, backOff(delays));
        }
      } catch (error) {
        if (error instanceof ErrnoError) return undefined;
        throw error;
      }
    };
    const call = carried[0]?.row?.[8];
    const reply = call && (await untilServed((link) => replay(link, call[3], call[4], settings.clock.now())));
    if (!reply) await untilServed((link) => link.exchange(session.minorVersion, sequence));
    for (const effect of carried) {
      effects.answered(effect, reply);
      effect.judge();
    }
    calls.drop(found);
  }
}

async function replay(link: Link, user: CredentialRow, args: Buffer, now: number): Promise<XdrReader> {
  link.sent(0, now);
  try {
    const reader = await link.channel.call({
      program: NFS_PROGRAM,
      version: NFS_VERSION,
      procedure: Procedure.COMPOUND,
      credential: credentialOf(user),
      args: { parts: [args], length: args.length, payload: undefined },
      resultsLimit: LONGEST_REPLY,
    });
    link.heard(0, now);
    return reader;
  } catch (error) {
    link.failed(0, error);
    throw error;
  }
}
