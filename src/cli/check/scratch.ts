// The scratch directory as one client sees it, with calls by name. No name leads outside it.
import { constants } from 'node:fs';
import { type ByteString, utf8 } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { AttributeChanges, Caller, Entry, FileSystem, Stat } from '../../vfs/file-system.ts';
import type { Visitor } from './visitor.ts';

const { O_CREAT, O_RDONLY, O_RDWR, O_TRUNC } = constants;
const LOCK_OWNER = 1n;
const MODE = 0o600;

export class Scratch {
  readonly fs: FileSystem;
  readonly caller: Caller;
  readonly node: number;
  private readonly handles = new Set<number>();

  constructor({ fileSystem, caller }: Visitor, node: number) {
    this.fs = fileSystem;
    this.caller = caller;
    this.node = node;
  }

  async find(name: string): Promise<Entry | undefined> {
    const entry = await this.fs.lookup(this.caller, this.node, utf8(name));
    return typeof entry === 'number' ? undefined : entry;
  }

  async entry(name: string): Promise<Entry> {
    const entry = await this.find(name);
    if (!entry) throw new ErrnoError('ENOENT', `${name} is missing`);
    return entry;
  }

  async create(name: string, flags = 0): Promise<number> {
    const { handle } = await this.fs.create(
      this.caller,
      this.node,
      utf8(name),
      O_RDWR | O_CREAT | flags,
      MODE,
      0,
    );
    this.handles.add(handle);
    return handle;
  }

  async open(name: string, flags: number = O_RDWR): Promise<number> {
    const { handle } = await this.fs.open(this.caller, (await this.entry(name)).node, flags);
    this.handles.add(handle);
    return handle;
  }

  async close(handle: number): Promise<void> {
    this.handles.delete(handle);
    try {
      await this.fs.flush(handle, LOCK_OWNER);
    } finally {
      await this.fs.release(handle);
    }
  }

  /** Never rejects. */
  async closeAll(): Promise<void> {
    await Promise.allSettled([...this.handles].map((handle) => this.close(handle)));
  }

  async write(handle: number, data: Buffer | string): Promise<void> {
    await this.fs.write(handle, 0n, Buffer.from(data), O_RDWR);
  }

  async read(handle: number, length: number): Promise<Buffer> {
    let bytes = Buffer.alloc(0);
    await this.fs.read(handle, 0n, length, O_RDONLY, (parts) => {
      bytes = Buffer.concat(parts);
    });
    return bytes;
  }

  async put(name: string, data: Buffer | string = ''): Promise<void> {
    const handle = await ((await this.find(name)) ? this.open(name, O_RDWR | O_TRUNC) : this.create(name));
    if (data.length > 0) await this.write(handle, data);
    await this.close(handle);
  }

  async get(name: string, length = 4096): Promise<Buffer> {
    const handle = await this.open(name, O_RDONLY);
    const bytes = await this.read(handle, length);
    await this.close(handle);
    return bytes;
  }

  async set(name: string, changes: AttributeChanges): Promise<Stat> {
    return this.fs.setattr(this.caller, (await this.entry(name)).node, changes);
  }

  lock(handle: number, type: 'read' | 'write' | 'unlock'): Promise<void> {
    return this.fs.setlk(handle, LOCK_OWNER, { type, start: 0n, end: 99n, pid: this.caller.pid });
  }

  rename(from: string, to: string): Promise<void> {
    return this.fs.rename(this.caller, this.node, utf8(from), this.node, utf8(to), 0);
  }

  async remove(name: ByteString): Promise<void> {
    await this.fs.lookup(this.caller, this.node, name);
    await this.fs.unlink(this.caller, this.node, name);
  }

  /** Removes each name as the listing reaches it, as `rm -r` does. Returns how many. */
  async empty(): Promise<number> {
    const handle = await this.fs.opendir(this.caller, this.node);
    let [position, removed] = [0n, 0];
    try {
      for (;;) {
        const names: ByteString[] = [];
        await this.fs.readdir(handle, position, ({ name, next }) => {
          position = next;
          return names.push(name) > 0;
        });
        if (names.length === 0) return removed;
        for (const name of names.filter((each) => each !== '.' && each !== '..')) {
          await this.remove(name);
          removed++;
        }
      }
    } finally {
      this.fs.releasedir(handle);
    }
  }
}
