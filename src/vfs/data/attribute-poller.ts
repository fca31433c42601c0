// Fetches the attributes of files that are open for reading as they expire. read(2) would do that by
// itself, but sendfile, splice and page faults use the kernel's pages and size without asking.
import type { Timer } from '../../base/clock.ts';
import { hasErrno } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { ShareAccess } from '../../protocol/operations/state.ts';
import { applyAttributes } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { dropData, isDelegated } from '../attributes/trust.ts';
import { stamp } from '../inodes/freshness.ts';
import type { FileState, OpenFile } from '../inodes/inode.ts';
import { ASK_ATTRIBUTES } from '../server/common-requests.ts';

/** Under `noac` too, an open file is polled no more often than this. */
const SHORTEST_INTERVAL = 1000;
/** Files that expire within this time of each other share a COMPOUND. */
const SHORTEST_PAUSE = 250;
const FILES_PER_CALL = 32;
const CALLS_AT_ONCE = 4;
const RESULT_BYTES_PER_FILE = 512;

function readerOf(state: FileState): OpenFile | undefined {
  for (const file of state.opens) if (file.shareAccess & ShareAccess.READ && !file.closing) return file;
  return undefined;
}

function dueAt({ inode: { freshness }, polledAt }: FileState): number {
  return Math.max(freshness.checkedAt, polledAt) + Math.max(freshness.lifetime, SHORTEST_INTERVAL);
}

export class AttributePoller {
  private readonly caches: Caches;
  private readonly files: ReadonlyMap<number, OpenFile>;
  private readonly staysOpen: (state: FileState) => void;
  private timer: Timer | undefined = undefined;
  private nextAt = Infinity;
  private phase: 'waiting' | 'polling' | 'stopped' = 'waiting';

  /** `staysOpen` hears of each file that is polled. */
  constructor(caches: Caches, files: ReadonlyMap<number, OpenFile>, staysOpen: (state: FileState) => void) {
    this.caches = caches;
    this.files = files;
    this.staysOpen = staysOpen;
  }

  /** For each open that can read. */
  watch(state: FileState): void {
    state.polledAt = this.caches.clock.now();
    this.pollAt(dueAt(state));
  }

  stop(): void {
    this.phase = 'stopped';
    this.timer?.cancel();
  }

  private pollAt(time: number): void {
    if (this.phase !== 'waiting' || time >= this.nextAt) return;
    const { clock } = this.caches;
    this.nextAt = time;
    this.timer?.cancel();
    this.timer = clock.after(Math.max(time - clock.now(), SHORTEST_PAUSE), () => void this.poll());
  }

  private readers(): OpenFile[] {
    const states = new Set([...this.files.values()].map(({ state }) => state));
    return [...states].flatMap((state) => readerOf(state) ?? []);
  }

  private async poll(): Promise<void> {
    const { caches } = this;
    this.phase = 'polling';
    const now = caches.clock.now();
    const byUser = new Map<string, OpenFile[]>();
    for (const file of this.readers().filter(({ state }) => dueAt(state) <= now)) {
      file.state.polledAt = now;
      if (isDelegated(file.inode)) continue;
      this.staysOpen(file.state);
      // A COMPOUND has one security flavour, and the top of an inode number tells file systems apart.
      const key = `${file.credential.key} ${file.inode.ino >> 48n}`;
      const files = byUser.get(key);
      if (files) files.push(file);
      else byUser.set(key, [file]);
    }
    const batches: OpenFile[][] = [];
    for (const files of byUser.values()) {
      const size = Math.min(
        FILES_PER_CALL,
        (files[0] as OpenFile).inode.server.client.limits.operations >> 1,
      );
      while (files.length > 0) batches.push(files.splice(-size));
    }
    const worker = async (): Promise<void> => {
      for (let batch = batches.pop(); batch && this.phase === 'polling'; batch = batches.pop())
        await fetchAttributes(caches, batch);
    };
    await Promise.all(Array.from({ length: CALLS_AT_ONCE }, worker));
    if (this.phase !== 'polling') return;
    this.phase = 'waiting';
    this.nextAt = Infinity;
    this.pollAt(this.readers().reduce((first, { state }) => Math.min(first, dueAt(state)), Infinity));
  }
}

/** The files have one credential. Never rejects. */
async function fetchAttributes(caches: Caches, files: readonly OpenFile[]): Promise<void> {
  const [first] = files;
  if (!first) return;
  const sent = stamp(caches.clock);
  try {
    const results = await first.inode.server.client.send(
      first.credential,
      files.flatMap(({ fileHandle }) => [PUTFH(fileHandle), ASK_ATTRIBUTES]),
      { priority: 'bulk', resultsLimit: Math.max(2048, files.length * RESULT_BYTES_PER_FILE) },
    );
    for (const [index, { inode }] of files.entries())
      applyAttributes(caches, inode, results[2 * index + 1] as Attributes, sent, 'poll');
  } catch (error) {
    if (files.length > 1) for (const file of files) await fetchAttributes(caches, [file]);
    else if (hasErrno(error, 'ESTALE')) {
      // The file is gone, which the next access must find out from the server.
      first.state.polledAt = Infinity;
      first.inode.freshness.expire();
      dropData(caches, first.inode, 'remote_change');
    }
  }
}
