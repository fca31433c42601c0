// Copies files and trees. Below the target it enters only what it has made, or has seen to be a real directory,
// and it never replaces a directory. So no link, and no name that a server lists twice, leads it outside.
import { type BigIntStats, constants } from 'node:fs';
import { RemedyError } from '../../base/errors.ts';
import type { FileHandle } from '../../library/api.ts';
import { CHUNK } from '../../library/open-file.ts';
import { processUmask } from '../connect/identities.ts';
import { Gate } from './gate.ts';
import type { Place } from './place.ts';
import { about, type Run } from './run.ts';
import { isSameFile, refuseCopyOverItself, refuseLinkOverItsFile } from './same-file.ts';
import { giveAttributes, underTemporaryName, withHandle, writeAll, writeWhole } from './whole-file.ts';

const { O_RDONLY, O_NOFOLLOW } = constants;
/** Such a file comes with its OPEN. */
const SMALL_FILE = 128 * 1024;
/** Of one directory, so that a huge one does not take memory for every name at once. */
const NAMES_AT_ONCE = 4096;

export interface CopySettings {
  readonly recursive: boolean;
  readonly preserve: boolean;
  /** Hears of each source whose copy is on stable storage, a directory after its content. */
  readonly copied?: (source: Place, stats: BigIntStats) => void;
}

interface Pair {
  readonly source: Place;
  readonly target: Place;
  /** Whether the target lies in a directory that this copy made. */
  readonly fresh: boolean;
  /** The top of the copy. Under another name of the server, or on a mount of it, the source may hold it. */
  readonly top?: { readonly name: string; readonly ino: bigint | undefined } | undefined;
}

export async function syncDirectory(place: Place): Promise<void> {
  if (place.isLocal) await withHandle(place.store.open(place.bytes, 'r'), (directory) => directory.sync());
}

export class Copier {
  private readonly run: Run;
  private readonly settings: CopySettings;
  private readonly directories = new Gate(48, 16);
  private readonly files = new Gate(256, 96);
  private readonly largeFiles = new Gate(8, 1);
  private readonly umask = processUmask();

  constructor(run: Run, settings: CopySettings) {
    this.run = run;
    this.settings = settings;
  }

  /** Says whether all of it was copied. */
  async copy(source: Place, target: Place): Promise<boolean> {
    const { recursive } = this.settings;
    const stats = await source.store[recursive ? 'lstat' : 'stat'](source.bytes, { bigint: true });
    if (stats.isDirectory() && !recursive) throw new RemedyError('EISDIR', 'it is a directory', 'add -r');
    if (stats.isDirectory()) await refuseCopyIntoItself(source, target);
    return this.copyAny({ source, target, fresh: false }, stats);
  }

  /** `data` may fail, and then nothing gets the name. */
  async copyStream(data: AsyncIterable<Buffer>, target: Place): Promise<void> {
    const { progress } = this.run;
    const replaced = await target.find('lstat');
    progress.found.files++;
    await writeWhole(target, { mode: 0o666, replaced, original: undefined, durable: false }, async (file) => {
      for await (const chunk of data) await this.write(file, chunk);
      // A signal that ends the writer of a pipe looks like the end of its data.
      await new Promise(setImmediate);
      this.run.stop.signal.throwIfAborted();
    });
    progress.done.files++;
  }

  /** For a device or a FIFO that the user has named, such as /dev/null. */
  async copyInto(source: Place, target: Place): Promise<void> {
    await withHandle(about(source, source.store.open(source.bytes, 'r')), (from) =>
      about(
        target,
        withHandle(target.store.open(target.bytes, 'w'), (to) => this.pour(source, from, to, CHUNK)),
      ),
    );
  }

  private async copyAny(pair: Pair, stats: BigIntStats): Promise<boolean> {
    const { found, done } = this.run.progress;
    if (stats.isDirectory()) return this.copyDirectory(pair, stats);
    found.files++;
    found.bytes += stats.isFile() ? Number(stats.size) : 0;
    await (stats.size > SMALL_FILE ? this.largeFiles : this.files).run(async () => {
      this.run.stop.signal.throwIfAborted();
      if (stats.isSymbolicLink()) await this.copyLink(pair, stats);
      else if (stats.isFile() || !this.settings.recursive) await this.copyFile(pair, stats);
      else throw new RemedyError('ENOTSUP', 'it is a device, a FIFO or a socket', 'make it on a mount');
    });
    done.files++;
    this.settings.copied?.(pair.source, stats);
    return true;
  }

  private async copyDirectory({ source, target, top }: Pair, stats: BigIntStats): Promise<boolean> {
    if (top?.ino === stats.ino && top.name === source.name) throw intoItselfError();
    const { preserve, copied } = this.settings;
    const mode = Number(stats.mode) & 0o1777;
    const subdirectories: Promise<boolean>[] = [];
    let [whole, fresh] = [true, false];
    const copyChild = async (name: string): Promise<boolean> => {
      const pair = { source: source.child(name), target: target.child(name), fresh, top };
      const found = await source.store.lstat(pair.source.bytes, { bigint: true });
      if (!found.isDirectory()) return this.copyAny(pair, found);
      // It needs a place at the gate, so it is waited for outside.
      subdirectories.push(this.run.trying(pair.source.text, () => this.copyDirectory(pair, found)));
      return true;
    };
    await this.directories.run(async () => {
      this.run.stop.signal.throwIfAborted();
      const names = await source.names();
      fresh = await about(target, makeDirectory(target, preserve ? 0o700 : mode | 0o700));
      top ??= { name: target.name, ino: (await about(target, target.find('lstat')))?.ino };
      for (let at = 0; at < names.length; at += NAMES_AT_ONCE) {
        const some = names.slice(at, at + NAMES_AT_ONCE);
        const copies = some.map((name) => this.run.trying(source.child(name).text, () => copyChild(name)));
        if ((await Promise.all(copies)).includes(false)) whole = false;
      }
    });
    if ((await Promise.all(subdirectories)).includes(false)) whole = false;
    if (copied) await about(target, syncDirectory(target));
    if (preserve) await about(target, giveAttributes(target, stats));
    else if (fresh && (mode & 0o700) !== 0o700)
      await about(target, target.store.chmod(target.bytes, mode & ~this.umask));
    this.run.progress.done.directories++;
    copied?.(source, stats);
    return whole;
  }

  private async copyLink({ source, target, fresh }: Pair, stats: BigIntStats): Promise<void> {
    if (!fresh) await refuseLinkOverItsFile(source, target);
    const text = await source.store.readlink(source.bytes, 'buffer');
    const making = underTemporaryName(target, async (temporary) => {
      await target.store.symlink(text, temporary.bytes);
      if (this.settings.preserve) await giveAttributes(temporary, stats);
    });
    await about(target, making);
  }

  private copyFile({ source, target, fresh }: Pair, stats: BigIntStats): Promise<void> {
    const { recursive, preserve, copied } = this.settings;
    const opening = source.store.open(source.bytes, recursive ? O_RDONLY | O_NOFOLLOW : O_RDONLY);
    return withHandle(opening, async (from) => {
      const how = {
        mode: Number(stats.mode) & (stats.isFile() ? 0o777 : 0o666),
        replaced: fresh ? undefined : await about(target, target.find('lstat')),
        original: preserve ? stats : undefined,
        durable: copied !== undefined,
      };
      if (isSameFile(stats, how.replaced)) await refuseCopyOverItself(source, target);
      // The size is only a hint: the file may have grown, or be one of /proc.
      const bufferSize = Math.min(Number(stats.size) || SMALL_FILE, CHUNK);
      await writeWhole(target, how, (to) => this.pour(source, from, to, bufferSize));
    });
  }

  private async pour(source: Place, from: FileHandle, to: FileHandle, bufferSize: number): Promise<void> {
    const buffer = Buffer.allocUnsafe(bufferSize);
    for (;;) {
      const { bytesRead } = await about(source, from.read(buffer, 0, buffer.length, null));
      if (bytesRead === 0) return;
      await this.write(to, buffer.subarray(0, bytesRead));
    }
  }

  private async write(to: FileHandle, data: Buffer): Promise<void> {
    this.run.stop.signal.throwIfAborted();
    await writeAll(to, data);
    this.run.progress.done.bytes += data.length;
  }
}

/** Says whether it is new. */
async function makeDirectory(place: Place, mode: number): Promise<boolean> {
  try {
    await place.store.mkdir(place.bytes, mode);
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    if ((await place.find('lstat'))?.isDirectory()) return false;
    throw new RemedyError(
      'ENOTDIR',
      'it is in the way of a directory, and a link is not followed',
      'remove it first',
    );
  }
}

async function refuseCopyIntoItself(source: Place, target: Place): Promise<void> {
  if (source.store !== target.store) return;
  const real = async ({ store, bytes }: Place): Promise<string> =>
    `${(await store.realpath(bytes, 'buffer')).toString('latin1')}/`.replace('//', '/');
  const inner = await real(target).catch(() => about(target, real(target.parent)));
  if (inner.startsWith(await real(source))) throw intoItselfError();
}

function intoItselfError(): RemedyError {
  return new RemedyError('EINVAL', 'a directory cannot go into itself', 'choose a target outside it');
}
