// Reading directories.
import { constants } from 'node:fs';
import type { ByteString } from '../base/byte-string.ts';
import { ErrnoError } from '../base/errors.ts';
import { nested, type Task } from './connection.ts';
import { atPath, foundIn, isDirectory } from './walk.ts';

const { S_IFDIR } = constants;

export interface Child {
  readonly name: ByteString;
  /** The S_IFMT bits, or 0 where the server would not say. */
  readonly type: number;
}

/** One pass through an open directory. */
export class DirectoryReader {
  private readonly handle: number;
  private readonly fileSystem: Task['fileSystem'];
  private position = 0n;

  private constructor({ fileSystem }: Task, handle: number) {
    this.fileSystem = fileSystem;
    this.handle = handle;
  }

  static async open(task: Task, node: number): Promise<DirectoryReader> {
    return new DirectoryReader(task, await task.fileSystem.opendir(task.caller, node));
  }

  /** The next names, and none at the end. */
  async more({ waiting }: Task): Promise<Child[]> {
    const children: Child[] = [];
    let position = this.position;
    for (let before = -1n; children.length === 0 && position !== before; ) {
      before = position;
      await this.fileSystem.readdir(this.handle, position, ({ name, type, next }) => {
        if (name !== '.' && name !== '..') children.push({ name, type });
        position = next;
        return true;
      });
      waiting.check();
    }
    this.position = position;
    waiting.progressed();
    return children;
  }

  close(): void {
    this.fileSystem.releasedir(this.handle);
  }
}

export function atDirectory<T>(task: Task, path: ByteString, work: (node: number) => Promise<T>): Promise<T> {
  return atPath(task, path, true, (found) => {
    if (!isDirectory(found)) throw new ErrnoError('ENOTDIR');
    return work(found.node);
  });
}

/** In the order of their bytes, as Node gives them. */
export async function listDirectory(task: Task, node: number): Promise<Child[]> {
  const reader = await DirectoryReader.open(task, node);
  try {
    const pages: Child[][] = [];
    for (let page = await reader.more(task); page.length > 0; page = await reader.more(task))
      pages.push(page);
    return pages.flat().sort((a, b) => (a.name < b.name ? -1 : 1));
  } finally {
    reader.close();
  }
}

export interface Descendant extends Child {
  /** The directories between the top and it, each with a slash. */
  readonly within: string;
}

/** It follows no link. */
export async function listTree(task: Task, node: number, within = ''): Promise<Descendant[]> {
  const children = await listDirectory(task, node);
  const below = children
    .filter(({ type }) => type === S_IFDIR)
    .map(({ name }) =>
      nested(task, async (inner) => {
        const entry = inner.references.add(await inner.nodes.lookup(inner.caller, node, name));
        return entry && isDirectory(foundIn(entry)) ? listTree(inner, entry.node, `${within}${name}/`) : [];
      }),
    );
  return [children.map((child) => ({ ...child, within })), ...(await Promise.all(below))].flat();
}
