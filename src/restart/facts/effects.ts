// Exactly once. A successor runs each unanswered request again, and finds here what its first run has done:
// the reply to the one operation that must not run twice, or the place that an append was given.

import { attempt } from '../../base/attempt.ts';
import type { ByteString } from '../../base/byte-string.ts';
import type { Attempt } from '../../client/calls/attempt.ts';
import { argsOf, type Description, type Request } from '../../protocol/operation.ts';
import * as data from '../../protocol/operations/data.ts';
import * as layouts from '../../protocol/operations/layouts.ts';
import * as names from '../../protocol/operations/names.ts';
import * as session from '../../protocol/operations/session.ts';
import * as state from '../../protocol/operations/state.ts';
import * as xattr from '../../protocol/operations/xattr.ts';
import { readLeading } from '../../protocol/reply-reading.ts';
import { Status } from '../../protocol/status.ts';
import type { Witness } from '../../vfs/inodes/inode.ts';
import type { OpenResult } from '../../vfs/state/open-request.ts';
import { XdrReader } from '../../xdr/reader.ts';
import { type Journal, Kind, Ledger } from '../journal/journal.ts';
import { type CredentialRow, credentialRow } from './credentials.ts';

const { CREATE, LINK, REMOVE, RENAME, SETATTR } = names;
const { OPEN } = state;
const DECISIVE: ReadonlySet<Description> = new Set<Description>([
  ...[CREATE, OPEN, LINK, REMOVE, RENAME],
  ...[xattr.SETXATTR, xattr.REMOVEXATTR, SETATTR],
  // It follows the one or two operations of a fallocate, and so tells of them all.
  data.COMMIT,
]);
/** For a change to an inode itself. No entry or extended attribute has this name. */
const ITSELF = '' as ByteString;
const OPERATIONS = new Map(
  [data, layouts, names, session, state, xattr]
    .flatMap((module) => Object.values(module) as unknown[])
    .filter((each): each is Description => typeof each === 'function' && 'opName' in each)
    .map((operation) => [operation.code, operation]),
);

type EffectRow = [
  request: number,
  node: number,
  name: ByteString,
  /** Whether an earlier attempt may have run. */
  doubt: boolean,
  how: Witness['how'],
  /** The COMPOUND's operations, and the index of the decisive one. */
  codes: number[],
  at: number,
  reply: Buffer | undefined,
  /** Until there is a reply: what a replay needs. */
  call: [server: string, slotid: number, sequenceid: number, CredentialRow, args: Buffer] | undefined,
];
type PlacementRow = readonly [request: number, offset: bigint];

/** One try of one request to change one name, or one inode. */
export class Effect implements Witness {
  row: EffectRow | undefined = undefined;
  /** What the first run did, for a request that is run again. */
  ran = false;
  mayHaveRun = false;
  results: unknown[] | undefined = undefined;
  how: Witness['how'] = undefined;
  readonly change: Change;
  readonly node: number;
  readonly name: ByteString;

  constructor(change: Change, node: number, name: ByteString) {
    this.change = change;
    this.node = node;
    this.name = name;
  }

  /** Reads the row's reply. Without one that tells, the change may have run. */
  judge(): void {
    const [, , , doubt, how, codes, at, reply] = this.row as EffectRow;
    const requests = codes.map((code) => ({ operation: OPERATIONS.get(code) }) as Request);
    const { operation } = requests[at] as Request;
    // GETFH and GETATTR follow a create.
    const creates = operation === CREATE || operation === OPEN;
    const count = Math.min(at + (creates ? 3 : 1), codes.length);
    const results: unknown[] = [];
    const failure =
      reply && attempt(() => readLeading(new XdrReader(reply), requests, count, results))?.failure;
    const refused = failure && results.length > 0 && failure.status !== Status.RETRY_UNCACHED_REP;
    this.how = how;
    this.ran = results.length > at;
    this.mayHaveRun = doubt || this.ran || !refused;
    if (operation === LINK && this.ran) this.results = [undefined, undefined, undefined, results[at]];
    if (!creates || results.length < at + 3) return;
    this.results = [undefined, ...results.slice(at)];
    // The last daemon may have taken its recall.
    if (operation === OPEN) Object.assign((results[at] as OpenResult).delegation, { recall: true });
  }
}

/** An unanswered request that changes names in one or two directories, or an inode, or that appends. */
interface Change {
  readonly request: number;
  node: number;
  otherNode: number;
  appendsAt: bigint | undefined;
  placed: bigint | undefined;
  readonly effects: Effect[];
}

function effectOf(change: Change, node: number, name: ByteString): Effect {
  const known = change.effects.find((effect) => effect.node === node && effect.name === name);
  if (known) return known;
  const effect = new Effect(change, node, name);
  change.effects.push(effect);
  return effect;
}

export class Effects {
  private readonly changes = new Map<number, Change>();
  private readonly effects: Ledger<Effect, EffectRow>;
  private readonly placements: Ledger<Change, PlacementRow>;

  constructor(journal: Journal) {
    this.effects = new Ledger(journal, Kind.effect);
    this.placements = new Ledger(journal, Kind.placement);
  }

  restore(unanswered: ReadonlySet<number>): void {
    for (const row of this.effects.inherit().filter(([request]) => unanswered.has(request))) {
      const change = this.changeOf(row[0]);
      const effect = new Effect(change, row[1], row[2]);
      change.effects.push(effect);
      this.write(effect, row);
      effect.judge();
    }
    for (const row of this.placements.inherit().filter(([request]) => unanswered.has(request))) {
      const change = this.changeOf(row[0]);
      change.placed = row[1];
      this.placements.put(change, row);
    }
  }

  /** The kernel holds these nodes locked until the reply, so whatever changes them meanwhile is this request's. */
  begin(request: number, node: number, otherNode: number, appendsAt?: bigint): void {
    Object.assign(this.changeOf(request), { node, otherNode, appendsAt });
  }

  /** Only after the reply has gone out. */
  end(request: number): void {
    const change = this.changes.get(request);
    if (!change) return;
    this.changes.delete(request);
    this.placements.drop(change);
    for (const effect of change.effects) this.effects.drop(effect);
  }

  witness(node: number, name: ByteString = ITSELF): Effect | undefined {
    for (const change of this.changes.values()) {
      if (change.appendsAt !== undefined || (change.node !== node && change.otherNode !== node)) continue;
      return effectOf(change, node, name);
    }
    return undefined;
  }

  attributesWitness(request: number | undefined): Effect | undefined {
    const change = this.changes.get(request ?? 0);
    return change && effectOf(change, 0, ITSELF);
  }

  place(node: number, asked: bigint, offset: bigint): bigint {
    for (const change of this.changes.values()) {
      if (change.node !== node || change.appendsAt !== asked) continue;
      if (change.placed === undefined) this.placements.put(change, [change.request, offset]);
      change.placed ??= offset;
      return change.placed;
    }
    return offset;
  }

  all(): Effect[] {
    return [...this.changes.values()].flatMap(({ effects }) => effects);
  }

  /** `start` is the index of the first of `own` in the COMPOUND. Says whether it has the decisive operation. */
  sending(effect: Effect, server: string, sent: Attempt, own: readonly Request[], start: number): boolean {
    const index = own.findIndex(({ operation }) => DECISIVE.has(operation));
    if (index < 0 || this.changes.get(effect.change.request) !== effect.change) return false;
    // Only a retry gets here with a row.
    if (effect.row) effect.judge();
    effect.results = undefined;
    const how = argsOf(own[index], OPEN)?.how;
    const { message, slot, sequenceid, requests, call } = sent;
    this.write(effect, [
      effect.change.request,
      effect.node,
      effect.name,
      effect.mayHaveRun,
      how?.kind === 'create' && how.how.kind !== 'unchecked' ? how.how : undefined,
      requests.map(({ operation }) => operation.code),
      start + index,
      undefined,
      [server, slot.id, sequenceid, credentialRow(call.credential), Buffer.concat(message.args.parts)],
    ]);
    return true;
  }

  /** Without a reply, it will never be known. */
  answered(effect: Effect, reply: Buffer | undefined): void {
    if (!effect.row || !this.effects.has(effect)) return;
    effect.row[7] = reply;
    effect.row[8] = undefined;
    this.write(effect, effect.row);
  }

  private write(effect: Effect, row: EffectRow): void {
    effect.row = row;
    this.effects.put(effect, row);
  }

  private changeOf(request: number): Change {
    let change = this.changes.get(request);
    if (!change) {
      change = { request, node: 0, otherNode: 0, appendsAt: undefined, placed: undefined, effects: [] };
      this.changes.set(request, change);
    }
    return change;
  }
}
