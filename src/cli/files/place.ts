// A path on a server or on this machine. The library has the shape of node:fs/promises, so one code serves both.
import type { BigIntStats } from 'node:fs';
import * as local from 'node:fs/promises';
import { type ByteString, bufferOf, textOf, utf8 } from '../../base/byte-string.ts';
import type { Nfs } from '../../library/api.ts';

export type Store = Pick<
  Nfs,
  | 'access'
  | 'chmod'
  | 'lchown'
  | 'lstat'
  | 'lutimes'
  | 'mkdir'
  | 'open'
  | 'readdir'
  | 'readlink'
  | 'realpath'
  | 'rename'
  | 'rmdir'
  | 'stat'
  | 'symlink'
  | 'unlink'
>;

export const LOCAL = local as unknown as Store;

export class Place<S extends Store = Store> {
  readonly store: S;
  readonly path: ByteString;
  /** What stands before the path in a message, such as `nas:`. */
  private readonly prefix: string;

  constructor(store: S, path: ByteString, prefix = '') {
    this.store = store;
    this.path = path;
    this.prefix = prefix;
  }

  static local(text: string): Place {
    return new Place(LOCAL, utf8(text));
  }

  get isLocal(): boolean {
    return this.store === LOCAL;
  }

  get bytes(): Buffer {
    return bufferOf(this.path);
  }

  get text(): string {
    return `${this.prefix}${textOf(this.path)}`;
  }

  /** Empty for `/`, `.` and `..`, which name a directory's content. */
  get name(): ByteString {
    const name = /([^/]*)\/*$/.exec(this.path)?.[1] ?? '';
    return (name === '.' || name === '..' ? '' : name) as ByteString;
  }

  get parent(): Place<S> {
    return this.at(this.path.replace(/[^/]*\/*$/, '') || '.');
  }

  child(name: string): Place<S> {
    return name === '' ? this : this.at(`${this.path.replace(/\/+$/, '')}/${name}`);
  }

  at(path: string): Place<S> {
    return new Place(this.store, path as ByteString, this.prefix);
  }

  through(store: Store): Place {
    return new Place(store, this.path, this.prefix);
  }

  /** `undefined` if nothing has the name. */
  async find(how: 'stat' | 'lstat'): Promise<BigIntStats | undefined> {
    try {
      return await this.store[how](this.bytes, { bigint: true });
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
      throw error;
    }
  }

  async names(): Promise<ByteString[]> {
    const names = await this.store.readdir(this.bytes, 'buffer');
    return names.map((name) => name.toString('latin1') as ByteString);
  }
}
