// libfuse speaks of paths, and the file system of nodes. This plays the kernel's part between them.
import { constants } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { type ByteString, utf8 } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import { type Caller, type Entry, type FileSystem, ROOT_NODE } from '../../vfs/file-system.ts';

/** Nodes that keep a reference between calls, and with it their cached attributes and data. */
const REMEMBERED_NODES = 16_384;
const REMEMBERED_DIRECTORIES = 1024;

/** libfuse's silly rename of an open file that is removed. Each such name is unique in a mount. */
const FUSE_HIDDEN = /\/(\.fuse_hidden[0-9a-f]{16})$/;

export function fuseHiddenIn(path: string): string | undefined {
  return FUSE_HIDDEN.exec(path)?.[1];
}

/** fuse-native passes names as UTF-8. Going on with a damaged name would touch another file. */
export function undamaged(text: string): string {
  if (text.includes('\ufffd')) throw new ErrnoError('EILSEQ');
  return text;
}

export function bytesOfText(text: string): ByteString {
  return utf8(undamaged(text));
}

export class PathResolver {
  /** The nodes of removed files that are still open, by the `.fuse_hidden` name of libfuse's silly rename. */
  readonly hidden = new Map<string, number>();
  private readonly fileSystem: FileSystem;
  private readonly caller: Caller;
  private readonly remembered: LRUCache<number, true>;
  /**
   * What each directory's path last led to. The kernel looks up every directory of a path before it uses
   * it, so these are fresh, and walking from the root again would cost the square of the depth.
   */
  private readonly directories = new LRUCache<string, number>({ max: REMEMBERED_DIRECTORIES });

  constructor(fileSystem: FileSystem, caller: Caller) {
    this.fileSystem = fileSystem;
    this.caller = caller;
    this.remembered = new LRUCache({
      max: REMEMBERED_NODES,
      dispose: (_value: true, node: number): void => fileSystem.forget(node, 1),
    });
  }

  /** Takes over an entry's reference. */
  remember({ node }: Entry): void {
    if (this.remembered.get(node)) this.fileSystem.forget(node, 1);
    else this.remembered.set(node, true);
  }

  /** After a rename or an rmdir. */
  forgetDirectories(): void {
    this.directories.clear();
  }

  /** Runs `action` on the node of a path, which stays referenced meanwhile. */
  async withNode<Result>(path: string, action: (node: number) => Result | Promise<Result>): Promise<Result> {
    const known = path === '/' ? ROOT_NODE : this.hidden.get(fuseHiddenIn(path) ?? '');
    if (known !== undefined) return action(known);
    const entry = await this.withParent(path, async (parent, name) => {
      this.directories.delete(path);
      return this.fileSystem.lookup(this.caller, parent, name);
    });
    if (typeof entry === 'number') throw new ErrnoError('ENOENT');
    if ((entry.stat.mode & constants.S_IFMT) === constants.S_IFDIR) this.directories.set(path, entry.node);
    try {
      return await action(entry.node);
    } finally {
      this.remember(entry);
    }
  }

  async withParent<Result>(
    path: string,
    action: (parent: number, name: ByteString) => Promise<Result>,
  ): Promise<Result> {
    const slash = path.lastIndexOf('/');
    const name = bytesOfText(path.slice(slash + 1));
    const directoryPath = path.slice(0, slash) || '/';
    const directory = this.directories.get(directoryPath);
    // Being looked at makes it the last to lose its reference.
    if (directory !== undefined && this.remembered.get(directory)) return action(directory, name);
    return this.withNode(directoryPath, (parent) => action(parent, name));
  }
}
