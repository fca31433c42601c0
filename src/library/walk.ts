// From a path to a node, as in path_resolution(7). The export is the root, as after chroot(2): `..` stops
// there, and a symbolic link that begins with a slash starts there. The server is never asked for `..`.
import { constants } from 'node:fs';
import type { ByteString } from '../base/byte-string.ts';
import { ErrnoError, hasErrno } from '../base/errors.ts';
import { type Entry, ROOT_NODE } from '../vfs/file-system.ts';
import type { Task } from './connection.ts';

const { S_IFMT, S_IFDIR, S_IFLNK, X_OK } = constants;
const PATH_MAX = 4096;
const MOST_LINKS = 40;
/** Each ESTALE has the cache forget one more step of the path. */
const MOST_WALKS = 4;

export interface Found {
  readonly node: number;
  /** The S_IFMT bits. */
  readonly format: number;
}

const ROOT: Found = { node: ROOT_NODE, format: S_IFDIR };

export function foundIn({ node, stat }: Entry): Found {
  return { node, format: stat.mode & S_IFMT };
}

export function isDirectory(found: Found | undefined): boolean {
  return found?.format === S_IFDIR;
}

export function checkPath(path: ByteString): void {
  if (path === '') throw new ErrnoError('ENOENT');
  if (path.length >= PATH_MAX) throw new ErrnoError('ENAMETOOLONG');
}

/** Another client may have replaced what the cache has under a name. `work` must be safe to repeat after that. */
export async function walkingAgain<T>(work: () => Promise<T>): Promise<T> {
  for (let walks = 1; ; walks++) {
    try {
      return await work();
    } catch (error) {
      if (!hasErrno(error, 'ESTALE') || walks === MOST_WALKS) throw error;
    }
  }
}

/** It stands in a directory, before the last name of a path. */
export class Walk {
  /** Empty if the path is the root. */
  name = '' as ByteString;
  /** Whether a slash follows the name, which must then be a directory's. */
  slash = false;
  private readonly task: Task;
  private readonly trail: (Found & { readonly name: ByteString })[] = [];
  private links = 0;

  private constructor(task: Task) {
    this.task = task;
  }

  static async toLastName(task: Task, path: ByteString): Promise<Walk> {
    const walk = new Walk(task);
    await walk.along(path);
    return walk;
  }

  get directory(): number {
    return (this.trail.at(-1) ?? ROOT).node;
  }

  get place(): readonly [number, ByteString] {
    return [this.directory, this.name];
  }

  /** Whether the name is one that can be made or removed. */
  get hasPlainName(): boolean {
    return this.name !== '' && this.name !== '.' && this.name !== '..';
  }

  /** Without links or dots. */
  get realPath(): ByteString {
    const names = this.trail.map(({ name }) => name);
    if (this.name === '..') names.pop();
    if (this.hasPlainName) names.push(this.name);
    return `/${names.join('/')}` as ByteString;
  }

  passesThrough(node: number): boolean {
    return this.trail.some((step) => step.node === node);
  }

  /** What has the last name, be it a link. */
  async last(): Promise<Found | undefined> {
    const { fileSystem, nodes, references, caller, waiting } = this.task;
    waiting.check();
    if (this.hasPlainName) {
      try {
        const entry = references.add(await nodes.lookup(caller, this.directory, this.name));
        return entry && foundIn(entry);
      } catch (error) {
        // The kernel checks the directory before the name.
        if (hasErrno(error, 'ENAMETOOLONG')) await fileSystem.access(caller, this.directory, X_OK);
        throw error;
      }
    }
    if (this.name !== '') await fileSystem.access(caller, this.directory, X_OK);
    return this.trail.at(this.name === '..' ? -2 : -1) ?? ROOT;
  }

  /** Goes on to the last name of a link's text. */
  async follow(link: Found): Promise<void> {
    if (++this.links > MOST_LINKS || !this.task.followsLinks) throw new ErrnoError('ELOOP');
    const { slash } = this;
    await this.along(await this.task.fileSystem.readlink(this.task.caller, link.node));
    this.slash ||= slash;
  }

  /** What the whole path leads to. */
  async end(followsLink: boolean): Promise<Found> {
    for (;;) {
      const found = await this.last();
      if (!found) throw new ErrnoError('ENOENT');
      if (found.format === S_IFLNK && (followsLink || this.slash)) await this.follow(found);
      else if (this.slash && !isDirectory(found)) throw new ErrnoError('ENOTDIR');
      else return found;
    }
  }

  private async along(path: ByteString): Promise<void> {
    checkPath(path);
    if (path.startsWith('/')) this.trail.length = 0;
    const names = path.split('/').filter(Boolean) as ByteString[];
    const last = names.pop() ?? ('' as ByteString);
    for (const name of names) {
      this.name = name;
      this.slash = true;
      const found = await this.end(true);
      if (this.name === '..') this.trail.pop();
      else if (this.hasPlainName) this.trail.push({ ...found, name: this.name });
    }
    this.name = last;
    this.slash = path.endsWith('/');
  }
}

/** Runs `work` on what a path leads to. */
export function atPath<T>(
  task: Task,
  path: ByteString,
  followsLink: boolean,
  work: (found: Found, walk: Walk) => T | Promise<T>,
): Promise<T> {
  return walkingAgain(async () => {
    const walk = await Walk.toLastName(task, path);
    const found = await walk.end(followsLink);
    task.waiting.check();
    return work(found, walk);
  });
}
