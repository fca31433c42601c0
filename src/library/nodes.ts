// What the kernel does for a FUSE driver: it holds references to nodes, and orders the changes to each.
import { LRUCache } from 'lru-cache';
import type { ByteString } from '../base/byte-string.ts';
import type { Clock } from '../base/clock.ts';
import { Mutex } from '../base/mutex.ts';
import type { Caller, Entry, FileSystem } from '../vfs/file-system.ts';

/** Files that stay cached after their last use. */
const KEPT = 16384;
/** A lookup waits this long at most for another that may answer it, so that a stuck one holds up no other. */
const LOOKUP_PATIENCE = 1000;

export class Nodes {
  private readonly fileSystem: FileSystem;
  private readonly clock: Clock;
  private readonly kept: LRUCache<number, true>;
  private readonly mutexes = new Map<string, Mutex>();
  private readonly lookups = new Map<string, Promise<void>>();

  constructor(fileSystem: FileSystem, clock: Clock) {
    this.fileSystem = fileSystem;
    this.clock = clock;
    this.kept = new LRUCache({
      maxSize: KEPT,
      sizeCalculation: (): number => 1,
      dispose: (_: true, node: number): void => fileSystem.forget(node, 1),
    });
  }

  /** Gives one reference back. */
  release(node: number): void {
    if (this.kept.get(node)) this.fileSystem.forget(node, 1);
    else this.kept.set(node, true);
  }

  /** The same for a file that has lost its name, and is not worth keeping. */
  discard(node: number): void {
    this.kept.delete(node);
    this.fileSystem.forget(node, 1);
  }

  /**
   * A thousand paths through one directory need one LOOKUP of it. So a lookup lets one that is under way
   * fill the cache first. For a name that is cached, any lookup in its directory does that.
   */
  async lookup(caller: Caller, parent: number, name: ByteString): Promise<Entry | undefined> {
    const { fileSystem, lookups } = this;
    const inDirectory = `${caller.credential().key} ${parent}`;
    const ofName = `${inDirectory}/${name}`;
    if (lookups.has(inDirectory) && fileSystem.remembers(parent, name)) await lookups.get(inDirectory);
    if (lookups.has(ofName)) await lookups.get(ofName);
    const finding = fileSystem.lookup(caller, parent, name);
    if (finding instanceof Promise) this.announce(finding, [inDirectory, ofName]);
    const found = await finding;
    return typeof found === 'number' ? undefined : found;
  }

  /** For a change to a file's data or size. */
  changingFile<T>(node: number, change: () => Promise<T>): Promise<T> {
    return this.exclusively([`${node}`], change);
  }

  /** Changes to other names in the same directory go on meanwhile. */
  changingNames<T>(names: readonly (readonly [number, ByteString])[], change: () => Promise<T>): Promise<T> {
    const keys = new Set(names.map(([parent, name]) => `${parent}/${name}`));
    // Always in one order, so that two renames cannot wait for each other.
    return this.exclusively([...keys].sort(), change);
  }

  private announce(finding: Promise<unknown>, keys: readonly string[]): void {
    const free = keys.filter((key) => !this.lookups.has(key));
    if (free.length === 0) return;
    const over = new Promise<void>((resolve) => {
      const end = (): void => {
        timer.cancel();
        for (const key of free) if (this.lookups.get(key) === over) this.lookups.delete(key);
        resolve();
      };
      const timer = this.clock.after(LOOKUP_PATIENCE, end);
      finding.then(end, end);
    });
    for (const key of free) this.lookups.set(key, over);
  }

  private async exclusively<T>([key, ...others]: readonly string[], change: () => Promise<T>): Promise<T> {
    if (key === undefined) return change();
    const mutex = this.mutexes.get(key) ?? new Mutex();
    this.mutexes.set(key, mutex);
    const changing = mutex.run(() => this.exclusively(others, change));
    void mutex.busy?.then(() => !mutex.busy && this.mutexes.delete(key));
    return changing;
  }
}

/** The references that one call or one open directory holds. */
export class References {
  private readonly nodes: Nodes;
  private held: number[] = [];

  constructor(nodes: Nodes) {
    this.nodes = nodes;
  }

  add<T extends Entry | undefined>(entry: T): T {
    if (entry) this.held.push(entry.node);
    return entry;
  }

  discard(node: number): void {
    const at = this.held.lastIndexOf(node);
    if (at < 0) return;
    this.held.splice(at, 1);
    this.nodes.discard(node);
  }

  /** Hands them all to a holder that lasts longer. */
  move(): References {
    const heir = new References(this.nodes);
    heir.held = this.held.splice(0);
    return heir;
  }

  /** Directories last, so that they outlast their files in the cache. */
  release(): void {
    for (const node of this.held.splice(0).reverse()) this.nodes.release(node);
  }
}
