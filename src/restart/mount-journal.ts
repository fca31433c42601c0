// Joins the layers of one mount to its journal, and rebuilds them from it.

import type { Advised } from '../cache/advice-map.ts';
import { NO_END } from '../cache/range-map.ts';
import type { ClientJournal } from '../client/connect.ts';
import { ShareAccess } from '../protocol/operations/state.ts';
import type { Flavor } from '../rpc/auth/flavor.ts';
import type { Assembled, ExportFacts, FileSystemJournal } from '../vfs/assembly.ts';
import type { Mount } from '../vfs/calls/mount.ts';
import { stateOf } from '../vfs/data/server-io.ts';
import type { FileJournal, FileState, Giver, Inode } from '../vfs/inodes/inode.ts';
import { type Location, placeText } from '../vfs/server/locations.ts';
import type { ServerState } from '../vfs/server/server-state.ts';
import { CatchUp } from './catch-up.ts';
import { ClientFacts } from './facts/client.ts';
import { Directories } from './facts/directories.ts';
import { DirtyData } from './facts/dirty-data.ts';
import { Effects } from './facts/effects.ts';
import { Leftovers } from './facts/leftovers.ts';
import { LockFacts } from './facts/locks.ts';
import { NodeFacts, type Servers } from './facts/nodes.ts';
import { OpenFileFacts } from './facts/open-files.ts';
import type { Patience } from './gate.ts';
import { type Journal, Kind, Ledger, Table } from './journal/journal.ts';

/** The key of the server that was named. */
const FIRST_SERVER = '';
/** In the key of a data server, between that of its metadata server and its address. */
const DATA_SERVER = ' data ';

/** Where the mount was led, if its export is a referral. */
interface Target {
  readonly location: Location;
  readonly flavours: readonly Flavor[] | undefined;
}

type ExportRow = ExportFacts & { readonly generation: number; readonly target: Target | undefined };
type AdviceRow = readonly [node: number, Giver, directory: number | undefined, ranges: readonly Advised[]];

export interface Inheritance {
  /** The requests that the kernel still waits for. */
  readonly unanswered: ReadonlySet<number>;
  /** The places, as address and length, of those that lie in bulk memory. */
  readonly spared: readonly (readonly [number, number])[];
  readonly patience?: Patience | undefined;
}

export class MountJournal implements FileSystemJournal {
  readonly journal: Journal;
  readonly effects: Effects;
  readonly data: DirtyData;
  readonly earlier: ExportRow | undefined;
  target: Target | undefined = undefined;
  private readonly clients: ClientFacts;
  private readonly inheritance: Inheritance;
  private readonly exported: Ledger<0, ExportRow>;
  private parts: { readonly mount: Mount; readonly open: OpenFileFacts } | undefined = undefined;

  /** The journal must have been taken over. */
  constructor(journal: Journal, inheritance: Inheritance) {
    this.journal = journal;
    this.inheritance = inheritance;
    this.effects = new Effects(journal);
    this.data = new DirtyData(journal);
    this.clients = new ClientFacts(journal, this.effects);
    this.exported = new Ledger(journal, Kind.export);
    [this.earlier] = this.exported.inherit();
    if (this.earlier) this.exported.put(0, this.earlier);
    this.effects.restore(inheritance.unanswered);
  }

  client(server: string = FIRST_SERVER): ClientJournal {
    return this.clients.of(server);
  }

  /** The reply to this request gives the kernel an open file. */
  handedOut(handle: number, request: number): void {
    this.parts?.open.handedOut(handle, request);
  }

  /** A reply may be reporting one of this file's write errors. */
  reporting(node: number): void {
    const state = this.parts?.mount.inodes.find(node)?.state;
    if (!state?.writeErrors.count) return;
    this.parts?.open.states.note(state);
    for (const file of state.opens) this.parts?.open.files.note(file);
  }

  pathOf(node: number): string {
    return this.parts?.mount.inodes.find(node)?.path ?? '?';
  }

  /** The handle and node of each file that is open for reading and writing. */
  mappable(): [number, number][] {
    const files = [...(this.parts?.mount.files.values() ?? [])];
    return files
      .filter((file) => file.shareAccess === ShareAccess.BOTH)
      .map(({ handle, inode }) => [handle, inode.node]);
  }

  private followLayouts({ key: server, layouts }: ServerState<FileState>): void {
    const { clients } = this;
    const prefix = `${server}${DATA_SERVER}`;
    if (!layouts) return;
    layouts.journalOf = (address): ClientJournal => clients.of(prefix + JSON.stringify(address));
    if (!clients.resumed.delete(server)) return;
    const keys = [...clients.inherited.keys()].filter((key) => key.startsWith(prefix));
    const fences = keys.map((key) => layouts.dataServers.fence(JSON.parse(key.slice(prefix.length))));
    clients.fences.set(server, Promise.all(fences));
    layouts.returnInherited();
  }

  follow(assembled: Assembled, facts: ExportFacts): void {
    const { mount, referred } = assembled;
    const { journal, effects, earlier } = this;
    const generation = earlier ? earlier.generation + 1 : 0;
    this.exported.put(0, { ...facts, generation, target: this.target });
    const first = mount.inodes.root.server;
    const known = new Map([[FIRST_SERVER, first]]);
    const servers: Servers = (key) => known.get(key) as ServerState<FileState>;
    const locations = new Ledger<string, Location>(journal, Kind.server);
    const nodes = new NodeFacts(journal, mount, servers);
    const open = new OpenFileFacts(journal, mount);
    const locks = new LockFacts(journal);
    const directories = new Directories(journal);
    const leftovers = new Leftovers(journal, mount, servers);
    const givers = new Map<Inode, Giver>();
    const advice = new Table<Inode, AdviceRow>(journal, Kind.advice, (inode) => {
      const giver = givers.get(inode);
      const ranges = inode.state?.data.givenAdvice ?? [];
      // The end of an endless range does not fit 64 bits.
      const fitted = ranges.map(({ start, end, advice }) => ({
        start,
        end: end === NO_END ? start : end,
        advice,
      }));
      return giver && [inode.node, giver, mount.advice.directories.get(inode), fitted];
    });
    const hooks: FileJournal = {
      givers,
      locks,
      client: (key) => this.client(key),
      layouts: (server) => this.followLayouts(server),
      server(server) {
        if (server.location) locations.put(server.key, server.location);
        // No OPEN of this daemon may join one that an earlier daemon left, and that is about to be closed.
        server.openOwners.series = generation === 0 ? '' : ` of ${generation}`;
        server.openOwners.opening = (owner, file, user): void => leftovers.opening(server, owner, file, user);
      },
      held: (inode) => nodes.nodes.countUp(inode),
      inode(inode) {
        nodes.nodes.note(inode);
        if (inode.state && inode.lookups === 0) open.states.note(inode.state);
      },
      file(file) {
        open.files.note(file);
        if (open.states.has(file.state)) open.states.note(file.state);
      },
      state(state) {
        open.states.note(state);
        for (const holder of state.locks?.holders.values() ?? []) locks.holder(holder);
      },
      release: (state, each, pending) => leftovers.release(state, each, pending),
      sillyName: (state, name) => leftovers.sillyName(state, name),
      sillyNameGone: (name) => leftovers.sillyNameGone(name),
      directory: (each) => directories.changed(each),
      directoryClosed: (handle) => directories.closed(handle),
      advised(inode, giver) {
        if (giver) givers.set(inode, giver);
        else givers.delete(inode);
        advice.note(inode);
      },
      witness: ({ node }, name) => effects.witness(node, name),
      attributesWitness: (request) => effects.attributesWitness(request),
      place: ({ node }, asked, offset) => effects.place(node, asked, offset),
    };
    mount.inodes.journal = hooks;
    hooks.server(first);
    hooks.layouts(first);
    this.parts = { mount, open };
    journal.commit();
    if (!earlier) return;

    // A client that resumes commits, so all must be written anew first.
    const places = locations.inherit();
    for (const location of places) locations.put(placeText(location), location);
    for (const location of places) {
      const { state } = referred.at(location);
      known.set(state.key, state);
    }
    nodes.restore();
    const restored = open.restore(this.inheritance.unanswered);
    for (const [key, fileHandle, other, , user] of restored.strayDelegations)
      leftovers.addDelegation(key, fileHandle, other, user);
    locks.restore(mount);
    directories.restore(assembled);
    for (const row of advice.inherit()) restoreAdvice(mount, hooks, row);
    journal.commit();
    const moved = this.data.restore(mount, this.inheritance.spared);
    const connected = [...known.values()].filter((server) => this.clients.latest.has(server.key));
    new CatchUp(mount, restored, leftovers, effects, moved).hold(
      assembled.fileSystem,
      connected,
      this.inheritance.patience,
    );
  }
}

function restoreAdvice(
  mount: Mount,
  hooks: FileJournal,
  [node, giver, ofDirectory, ranges]: AdviceRow,
): void {
  const inode = mount.inodes.find(node);
  if (!inode) return;
  hooks.advised(inode, giver);
  if (ofDirectory !== undefined) mount.advice.directories.set(inode, ofDirectory);
  for (const { start, end, advice } of ranges)
    void stateOf(mount, inode).data.advise(undefined, start, end - start, advice);
  if (ofDirectory !== undefined) for (const { state } of mount.files.values()) mount.advice.apply(state);
}
