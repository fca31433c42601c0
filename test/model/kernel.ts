// Stands where the kernel does, above a FileSystem: it walks paths, and caches names, sizes and data
// for as long as it is told to. So a missing invalidation shows here as it would on a real mount.
import { constants } from 'node:fs';
import { userCredential } from '../../src/base/credential.ts';
import { ErrnoError } from '../../src/base/errors.ts';
import { LOCK_TO_END, ROOT_NODE } from '../../src/vfs/file-system.ts';

const { O_CREAT, O_EXCL, O_DIRECT, O_TRUNC } = constants;

export function callerOf(uid, gid = uid, groups = []) {
  return { uid, gid, pid: 1, credential: () => userCredential(uid, gid, groups) };
}

export class Kernel {
  caller = callerOf(process.getuid(), process.getgid());
  names = new Map();
  sizes = new Map();
  pages = new Map();
  droppedRanges = [];
  references = new Map();
  owners = 0n;

  constructor(fs, clock) {
    this.fs = fs;
    this.clock = clock;
    fs.attach({
      invalidateAttributes: (node) => this.sizes.delete(node),
      invalidateData: async (node, offset, length) => {
        if (length) this.droppedRanges.push([offset, length]);
        this.dropPages(node);
      },
      offerData: (node, data) => this.pages.set(node, Buffer.from(data)),
      invalidateName: async (parent, name) => this.names.delete(`${parent}/${name}`),
    });
  }

  dropPages(node) {
    this.pages.delete(node);
    this.sizes.delete(node);
  }

  noteStat(node, { size, validFor }) {
    this.sizes.set(node, { size, until: this.clock.now() + validFor });
  }

  noteEntry(parent, name, { node, stat, validFor }) {
    this.references.set(node, (this.references.get(node) ?? 0) + 1);
    this.names.set(`${parent}/${name}`, { node, until: this.clock.now() + validFor });
    this.noteStat(node, stat);
    return node;
  }

  async child(parent, name, afresh) {
    const known = this.names.get(`${parent}/${name}`);
    if (known && !afresh && known.until > this.clock.now()) return known.node;
    this.names.delete(`${parent}/${name}`);
    const entry = await this.fs.lookup(this.caller, parent, name);
    return typeof entry === 'number' ? undefined : this.noteEntry(parent, name, entry);
  }

  async existing(parent, name, afresh) {
    const node = await this.child(parent, name, afresh);
    if (node === undefined) throw new ErrnoError('ENOENT');
    return node;
  }

  /** Like the kernel, it walks once more after ESTALE, trusting no name. */
  async at(paths, work) {
    const attempt = async (afresh) => {
      const places = [];
      for (const path of paths) {
        const parts = path.split('/');
        let parent = ROOT_NODE;
        for (const part of parts.slice(0, -1)) parent = await this.existing(parent, part, afresh);
        places.push(parent, parts.at(-1));
      }
      return work(afresh, ...places);
    };
    return attempt(false).catch((error) => (error.code === 'ESTALE' ? attempt(true) : Promise.reject(error)));
  }

  open(path, flags, mode = 0o644) {
    return this.at([path], async (afresh, parent, name) => {
      let node = flags & O_EXCL ? undefined : await this.child(parent, name, afresh);
      if (node === undefined && !(flags & O_CREAT)) throw new ErrnoError('ENOENT');
      const opened = await (node === undefined
        ? this.fs.create(this.caller, parent, name, flags, mode, 0)
        : this.fs.open(this.caller, node, flags & ~O_CREAT));
      node ??= this.noteEntry(parent, name, opened);
      if (!opened.keepCache) this.pages.delete(node);
      if (flags & O_TRUNC) this.dropPages(node);
      return { node, handle: opened.handle, flags: flags | 0o100000, owner: ++this.owners };
    });
  }

  async size({ node, handle }) {
    if (!(this.sizes.get(node)?.until > this.clock.now())) {
      const stat = await this.fs.getattr(this.caller, node, handle);
      this.noteStat(node, stat);
      return Number(stat.size);
    }
    return Number(this.sizes.get(node).size);
  }

  async read(file) {
    const { node, handle, flags } = file;
    const size = flags & O_DIRECT ? 1 << 17 : await this.size(file);
    if (!(flags & O_DIRECT) && this.pages.get(node)?.length === size) return this.pages.get(node);
    const pieces = [];
    for (let offset = 0; offset < size; offset += 16384) {
      await this.fs.read(handle, BigInt(offset), 16384, flags, (parts) => pieces.push(Buffer.concat(parts)));
      if (pieces.at(-1).length < 16384) break;
    }
    const bytes = Buffer.concat(pieces).subarray(0, size);
    if (!(flags & O_DIRECT)) this.pages.set(node, bytes);
    return bytes;
  }

  async write({ node, handle, flags }, offset, data, extraFlags = 0) {
    const loan = Buffer.from(data);
    await this.fs.write(handle, BigInt(offset), loan, flags | extraFlags);
    loan.fill(0xee);
    this.dropPages(node);
  }

  async setattr({ node, handle }, changes) {
    const stat = await this.fs.setattr(this.caller, node, changes, handle);
    if (changes.size !== undefined) this.pages.delete(node);
    this.noteStat(node, stat);
    return stat;
  }

  lock({ handle, owner }, type, wait, start = 0n, end = LOCK_TO_END) {
    return this.fs.setlk(handle, owner, { type, start, end, pid: 1 }, wait);
  }

  async close({ handle, owner }) {
    try {
      await this.fs.flush(handle, owner);
    } finally {
      void this.fs.release(handle);
    }
  }

  async readFile(path) {
    const file = await this.open(path, constants.O_RDONLY);
    return this.read(file).finally(() => this.close(file));
  }

  async writeFile(path, data) {
    const file = await this.open(path, constants.O_WRONLY | O_CREAT | O_TRUNC);
    await this.write(file, 0, data).finally(() => this.close(file));
  }

  mkdir(path, mode = 0o755) {
    return this.at(
      [path],
      async (_, parent, name) =>
        void this.noteEntry(parent, name, await this.fs.mkdir(this.caller, parent, name, mode, 0)),
    );
  }

  remove(call, path) {
    return this.at([path], async (afresh, parent, name) => {
      await this.existing(parent, name, afresh);
      await this.fs[call](this.caller, parent, name);
      this.names.delete(`${parent}/${name}`);
    });
  }

  link(from, to) {
    // link(2) takes the inode that is cached under the name, so this looks for the present one.
    return this.at([from, to], async (_, parent, name, newParent, newName) => {
      const node = await this.existing(parent, name, true);
      this.noteEntry(newParent, newName, await this.fs.link(this.caller, node, newParent, newName));
    });
  }

  rename(from, to) {
    return this.at([from, to], async (afresh, parent, name, newParent, newName) => {
      const node = await this.existing(parent, name, afresh);
      if ((await this.child(newParent, newName, true)) === node) {
        if ((await this.existing(parent, name, true)) === node) return;
      }
      await this.fs.rename(this.caller, parent, name, newParent, newName, 0);
      const moved = this.names.get(`${parent}/${name}`);
      this.names.delete(`${parent}/${name}`);
      if (moved) this.names.set(`${newParent}/${newName}`, moved);
      else this.names.delete(`${newParent}/${newName}`);
    });
  }

  list(path) {
    return this.at([path], async (afresh, parent, name) => {
      const node = name === '' ? parent : await this.existing(parent, name, afresh);
      const handle = await this.fs.opendir(this.caller, node);
      const names = [];
      const accept = (listed) => {
        names.push(listed.name);
        const entry = listed.entry();
        if (entry) this.noteEntry(node, listed.name, entry);
        return true;
      };
      try {
        for (let seen = -1; seen < names.length; await this.fs.readdir(handle, seen, accept))
          seen = names.length;
      } finally {
        this.fs.releasedir(handle);
      }
      return names.slice(2).sort();
    });
  }

  /** As under memory pressure. */
  forgetAllBut(openNodes) {
    this.names.clear();
    for (const [node, count] of this.references) {
      if (openNodes.includes(node)) continue;
      this.references.delete(node);
      this.dropPages(node);
      this.fs.forget(node, count);
    }
  }
}
