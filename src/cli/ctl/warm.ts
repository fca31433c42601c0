// `nfs41ctl warm`. It reads the trees as any program would, many calls at once, so it has just the user's rights,
// and fills the kernel's caches along with the daemon's.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { type BigIntStats, constants, fstatSync, openSync } from 'node:fs';
import { lstat, open, readdir, readlink, stat } from 'node:fs/promises';
import { getSystemErrorMap } from 'node:util';
import { bytesOf, oneLine, printable } from '../../base/byte-string.ts';
import { messageOf } from '../../base/log.ts';
import type { MountStats } from '../../vfs/control/reports.ts';
import { UsageError } from '../usage-error.ts';
import { DaemonLink } from './daemon-link.ts';
import { bytesText } from './text.ts';

const AT_ONCE = 16;
const CHUNK = 1024 * 1024;
/** More than this would push out its own beginning. */
const CACHE_SHARE = 7 / 8;
/** What the cache takes to keep the record of a file's data. */
const FILE_OVERHEAD = 512;
const LONGEST_LIST = 64 * 1024 * 1024;
/** Set for the process that does the work. */
const WORKER = 'NFS41_WARM_WORKER';
const CLEAR_LINE = '\r\x1b[K';
const SLASH = Buffer.from('/');

/** The cache of one mount. */
interface Room {
  readonly capacity: number;
  wanted: number;
}

interface Found {
  readonly path: Buffer;
  readonly size: number;
}

/** Runs `work` on each item, also on those that it adds to `items`. */
async function inParallel<T>(items: T[], work: (item: T) => Promise<void>): Promise<void> {
  const running = new Set<Promise<void>>();
  for (let next = 0; next < items.length || running.size > 0; ) {
    if (next === items.length || running.size === AT_ONCE) await Promise.race(running);
    else {
      const task: Promise<void> = work(items[next++] as T).finally(() => running.delete(task));
      running.add(task);
    }
  }
}

function reasonOf(error: unknown): string {
  return getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1] ?? messageOf(error);
}

function openList(list: string): number {
  try {
    const descriptor = list === '-' ? 0 : openSync(list, 'r');
    if (fstatSync(descriptor).isDirectory()) throw new Error('it is a directory');
    return descriptor;
  } catch (error) {
    throw new Error(`cannot read the list ${oneLine(list)}: ${reasonOf(error)}; check the path`);
  }
}

/** From standard input: one path to a line, or separated by NULs if there is one. */
async function pathsIn(list: string): Promise<Buffer[]> {
  let text = '';
  for await (const chunk of process.stdin) {
    text += (chunk as Buffer).toString('latin1');
    if (text.length > LONGEST_LIST)
      throw new Error(`the list ${oneLine(list)} is longer than ${bytesText(LONGEST_LIST)}; split it`);
  }
  const lines = text.includes('\0') ? text.split('\0') : text.replace(/^\xef\xbb\xbf/, '').split(/\r?\n/);
  return lines.filter((line) => line !== '').map((line) => Buffer.from(line, 'latin1'));
}

class Warmer {
  readonly rooms = new Map<bigint, Room>();
  files = 0;
  directories = 0;
  bytes = 0;
  failures = 0;
  leftOut = 0;
  private readonly toRead: Found[] = [];
  private readonly seen = new Set<string>();
  private readonly buffers: Buffer[] = [];

  get progress(): string {
    return `${this.files} files in ${this.directories} directories, ${bytesText(this.bytes)} of data`;
  }

  /** Follows a symbolic link only where it is named, and stays on the mount of each path. */
  async walk(paths: readonly Buffer[]): Promise<void> {
    const places: { path: Buffer; device?: bigint }[] = paths.map((path) => ({ path }));
    await inParallel(places, ({ path, device }) =>
      this.trying(path, async () => {
        const stats = await (device === undefined ? stat : lstat)(path, { bigint: true });
        if (device === undefined) this.addMount(path, stats.dev);
        else if (stats.dev !== device) return;
        for (const name of await this.visit(path, stats))
          places.push({ path: Buffer.concat([path, SLASH, name]), device: stats.dev });
      }),
    );
  }

  read(): Promise<void> {
    return inParallel(this.toRead, ({ path, size }) =>
      this.trying(path, async () => {
        const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
        const buffer = this.buffers.pop() ?? Buffer.allocUnsafe(CHUNK);
        try {
          for (let left = size; left > 0; ) {
            const { bytesRead } = await file.read(buffer, 0, Math.min(left, CHUNK));
            left = bytesRead === 0 ? 0 : left - bytesRead;
            this.bytes += bytesRead;
          }
        } finally {
          this.buffers.push(buffer);
          await file.close();
        }
      }),
    );
  }

  private addMount(path: Buffer, device: bigint): void {
    if (this.rooms.has(device)) return;
    const { cache } = new DaemonLink(path).ask<MountStats>('stats');
    this.rooms.set(device, { capacity: Math.floor(cache.capacityBytes * CACHE_SHARE), wanted: 0 });
  }

  /** Yields the names in a directory. */
  private async visit(path: Buffer, stats: BigIntStats): Promise<Buffer[]> {
    const key = `${stats.dev} ${stats.ino}`;
    if (this.seen.has(key)) return [];
    this.seen.add(key);
    if (stats.isDirectory()) {
      this.directories++;
      return readdir(path, 'buffer');
    }
    this.files++;
    if (stats.isSymbolicLink()) await readlink(path);
    if (!stats.isFile()) return [];
    const room = this.rooms.get(stats.dev) as Room;
    const left = room.capacity - room.wanted - FILE_OVERHEAD;
    const size = Number(stats.size);
    room.wanted += size + FILE_OVERHEAD;
    if (left < size) this.leftOut++;
    if (left >= 0) this.toRead.push({ path, size: Math.min(size, left) });
    return [];
  }

  private async trying(path: Buffer, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.failures++;
      const named = 'syscall' in (error as Error) ? `${printable(bytesOf(path))}: ` : '';
      process.stderr.write(`${process.stderr.isTTY ? CLEAR_LINE : ''}nfs41ctl: ${named}${reasonOf(error)}\n`);
    }
  }
}

/** Node has four threads for file calls, unless it is told otherwise before it starts. */
async function runWithThreads(list: string | undefined): Promise<void> {
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    // Opened here, since the child lacks the descriptors that a name like /dev/fd/3 stands for.
    stdio: [list === undefined ? 'ignore' : openList(list), 'inherit', 'inherit'],
    env: { ...process.env, UV_THREADPOOL_SIZE: String(AT_ONCE), [WORKER]: '1' },
  });
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => child.kill(signal));
  const [status] = await once(child, 'exit');
  process.exit(status ?? 1);
}

export async function warm(named: string[], options: { metadata?: true; from?: string }): Promise<void> {
  if (named.length === 0 && options.from === undefined)
    throw new UsageError('there is nothing to warm', 'name a path, or a list with --from');
  if (!process.env[WORKER]) return runWithThreads(options.from);
  const listed = options.from === undefined ? [] : await pathsIn(options.from);
  const warmer = new Warmer();
  const { isTTY } = process.stderr;
  const show = (): void =>
    void process.stderr.write(isTTY ? CLEAR_LINE + warmer.progress : `${warmer.progress}\n`);
  const ticker = setInterval(show, isTTY ? 200 : 5000);
  await warmer.walk([...named.map((path) => Buffer.from(path)), ...listed]);
  if (!options.metadata) await warmer.read();
  clearInterval(ticker);
  if (isTTY) process.stderr.write(CLEAR_LINE);
  process.stdout.write(`warmed ${warmer.progress}\n`);
  const full = [...warmer.rooms.values()].find(({ wanted, capacity }) => wanted > capacity);
  if (full && !options.metadata) {
    throw new Error(
      `${bytesText(full.wanted)} do not fit into the ${bytesText(full.capacity)} that the cache has for them, so ${warmer.leftOut} files are not cached whole; raise cachesize, or warm less`,
    );
  }
  if (warmer.failures > 0) throw new Error(`${warmer.failures} of the paths could not be warmed; see above`);
}
