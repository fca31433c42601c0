// libfuse speaks of paths, and the file system of nodes. This plays the kernel's part between them.
import { LRUCache } from 'lru-cache';
import { type ByteString, utf8 } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import { type Caller, type Entry, type FileSystem, ROOT_NODE } from '../../vfs/file-system.ts';

/** Nodes that keep a reference between calls, and with it their cached attributes and data. */
const REMEMBERED_NODES = 16_384;

/** What libfuse renames an open file to, instead of removing it. Each such name is unique in a mount. */
const HIDDEN_NAME = /\/(\.fuse_hidden[0-9a-f]{16})$/;

export function hiddenNameIn(path: string): string | undefined {
  return HIDDEN_NAME.exec(path)?.[1];
}

/** fuse-native passes names as UTF-8. Going on with a damaged name would touch another file. */
export function undamaged(text: string): string {
  if (text.includes('\ufffd')) throw new ErrnoError('EILSEQ');
  return text;
}

export function bytesOfText(text: string): ByteString {
  return utf8(undamaged(text));
}

export class Paths {
  /** The nodes of removed files that are still open, by hidden name. */
  readonly hidden = new Map<string, number>();
  private readonly fileSystem: FileSystem;
  private readonly caller: Caller;
  private readonly remembered: LRUCache<number, true>;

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

  /** Runs `action` on the node of a path, which stays referenced meanwhile. */
  withNode<Result>(path: string, action: (node: number) => Result | Promise<Result>): Promise<Result> {
    const hidden = this.hidden.get(hiddenNameIn(path) ?? '');
    return hidden === undefined ? this.walk(path, action) : this.walk('/', () => action(hidden));
  }

  async withParent<Result>(
    path: string,
    action: (parent: number, name: ByteString) => Promise<Result>,
  ): Promise<Result> {
    const slash = path.lastIndexOf('/');
    const name = bytesOfText(path.slice(slash + 1));
    return this.walk(path.slice(0, slash), (parent) => action(parent, name));
  }

  private async walk<Result>(
    path: string,
    action: (node: number) => Result | Promise<Result>,
  ): Promise<Result> {
    const names = bytesOfText(path).split('/') as ByteString[];
    const entries: Entry[] = [];
    try {
      let node = ROOT_NODE;
      for (const name of names) {
        if (name === '') continue;
        const entry = await this.fileSystem.lookup(this.caller, node, name);
        if (typeof entry === 'number') throw new ErrnoError('ENOENT');
        entries.push(entry);
        node = entry.node;
      }
      return await action(node);
    } finally {
      for (const entry of entries) this.remember(entry);
    }
  }
}
