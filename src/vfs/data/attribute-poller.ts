// Fetches the attributes of files that are open for reading as they expire. read(2) would do that by
// itself, but sendfile, splice and page faults use the kernel's pages and size without asking.
import type { Timer } from '../../base/clock.ts';
import { hasErrno } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { ShareAccess } from '../../protocol/operations/state.ts';
import { applyAttributes, expire, isDelegated } from '../attributes/attribute-cache.ts';
import { type Mount, stamp } from '../calls/mount.ts';
import type { FileState } from '../file-state.ts';
import { dropData } from '../kernel/kernel-cache.ts';
import { ASK_ATTRIBUTES } from '../server/common-requests.ts';
import type { OpenFile } from '../state/open-request.ts';

/** Under `noac` too, an open file is polled no more often than this. */
const SHORTEST_INTERVAL = 1000;
/** Files that expire within this time of each other share a COMPOUND. */
const SHORTEST_PAUSE = 250;
const FILES_PER_CALL = 32;
const CALLS_AT_ONCE = 4;
const RESULT_BYTES_PER_FILE = 512;

function readerOf(state: FileState): OpenFile | undefined {
  for (const file of state.opens) if (file.shareAccess & ShareAccess.READ && !file.releasing) return file;
  return undefined;
}

function dueAt({ inode, polledAt }: FileState): number {
  return Math.max(inode.checkedAt, polledAt) + Math.max(inode.lifetime, SHORTEST_INTERVAL);
}

export class AttributePoller {
  private readonly mount: () => Mount;
  private timer: Timer | undefined = undefined;
  private nextAt = Infinity;
  private phase: 'waiting' | 'polling' | 'stopped' = 'waiting';

  constructor(mount: () => Mount) {
    this.mount = mount;
  }

  /** For each open that can read. */
  watch(state: FileState): void {
    state.polledAt = this.mount().clock.now();
    this.pollAt(dueAt(state));
  }

  stop(): void {
    this.phase = 'stopped';
    this.timer?.cancel();
  }

  private pollAt(time: number): void {
    if (this.phase !== 'waiting' || time >= this.nextAt) return;
    const { clock } = this.mount();
    this.nextAt = time;
    this.timer?.cancel();
    this.timer = clock.after(Math.max(time - clock.now(), SHORTEST_PAUSE), () => void this.poll());
  }

  private readers(): OpenFile[] {
    const states = new Set([...this.mount().files.values()].map(({ state }) => state));
    return [...states].flatMap((state) => readerOf(state) ?? []);
  }

  private async poll(): Promise<void> {
    const mount = this.mount();
    this.phase = 'polling';
    const now = mount.clock.now();
    const byUser = new Map<string, OpenFile[]>();
    for (const file of this.readers().filter(({ state }) => dueAt(state) <= now)) {
      file.state.polledAt = now;
      if (isDelegated(mount, file.inode)) continue;
      // A COMPOUND has one security flavour, and the top of an inode number tells file systems apart.
      const key = `${file.credential.key} ${file.inode.ino >> 48n}`;
      const files = byUser.get(key);
      if (files) files.push(file);
      else byUser.set(key, [file]);
    }
    const size = Math.min(FILES_PER_CALL, mount.client.limits.operations >> 1);
    const batches: OpenFile[][] = [];
    for (const files of byUser.values()) while (files.length > 0) batches.push(files.splice(-size));
    const worker = async (): Promise<void> => {
      for (let batch = batches.pop(); batch && this.phase === 'polling'; batch = batches.pop())
        await fetchAttributes(mount, batch);
    };
    await Promise.all(Array.from({ length: CALLS_AT_ONCE }, worker));
    if (this.phase !== 'polling') return;
    this.phase = 'waiting';
    this.nextAt = Infinity;
    this.pollAt(this.readers().reduce((first, { state }) => Math.min(first, dueAt(state)), Infinity));
  }
}

/** The files have one credential. Never rejects. */
async function fetchAttributes(mount: Mount, files: readonly OpenFile[]): Promise<void> {
  const [first] = files;
  if (!first) return;
  const sent = stamp(mount);
  try {
    const results = await mount.client.send(
      first.credential,
      files.flatMap(({ fileHandle }) => [PUTFH(fileHandle), ASK_ATTRIBUTES]),
      { priority: 'bulk', resultsLimit: Math.max(2048, files.length * RESULT_BYTES_PER_FILE) },
    );
    for (const [index, { inode }] of files.entries()) {
      const { checkedAt } = inode;
      applyAttributes(mount, inode, results[2 * index + 1] as Attributes, sent);
      // A program's own read or stat still asks when it would have, and so learns of a change no later.
      inode.checkedAt = checkedAt;
    }
  } catch (error) {
    if (files.length > 1) for (const file of files) await fetchAttributes(mount, [file]);
    else if (hasErrno(error, 'ESTALE')) {
      // The file is gone, which the next access must find out from the server.
      first.state.polledAt = Infinity;
      expire(mount, first.inode);
      dropData(mount, first.inode);
    }
  }
}
