import { type BigIntStats, chmodSync, closeSync, constants, fstatSync, openSync } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import { Status } from '../../protocol/status.ts';
import { FileType } from '../../protocol/types.ts';
import { descriptorPath } from '../../sys/files/file-calls.ts';
import { refuse, unless } from '../refusal.ts';

/** Device, inode number and generation: the same across renames and restarts, and never reused. */
export type FileKey = ByteString;

const TYPE_OF_FORMAT: Readonly<Record<number, number>> = {
  [constants.S_IFREG]: FileType.REG,
  [constants.S_IFDIR]: FileType.DIR,
  [constants.S_IFBLK]: FileType.BLK,
  [constants.S_IFCHR]: FileType.CHR,
  [constants.S_IFLNK]: FileType.LNK,
  [constants.S_IFSOCK]: FileType.SOCK,
  [constants.S_IFIFO]: FileType.FIFO,
};

/**
 * One file of the export, pinned by an O_PATH descriptor, so that no later rename or link can make a
 * call reach another. Whoever is handed one, or retains it, releases it.
 */
export class ExportFile {
  readonly key: FileKey;
  readonly type: number;
  readonly descriptor: number;
  private reading: number | undefined;
  private writing: number | undefined;
  private references = 1;
  private readonly onClosed: () => void;

  constructor(key: FileKey, descriptor: number, stats: BigIntStats, onClosed: () => void) {
    this.key = key;
    this.descriptor = descriptor;
    this.type = TYPE_OF_FORMAT[Number(stats.mode) & constants.S_IFMT] as number;
    this.onClosed = onClosed;
  }

  get path(): string {
    return descriptorPath(this.descriptor);
  }

  /** The path of a name in this directory. The name must have passed `checkName`. */
  entry(name: ByteString): Buffer {
    return Buffer.from(`${this.path}/${name}`, 'latin1');
  }

  stat(): BigIntStats {
    return fstatSync(this.descriptor, { bigint: true });
  }

  get reader(): number {
    this.reading ??= this.reopen(constants.O_RDONLY);
    return this.reading;
  }

  get writer(): number {
    this.writing ??= this.reopen(constants.O_WRONLY);
    return this.writing;
  }

  /** A descriptor that fsync takes, if the file has one: opening a device or a FIFO has effects. */
  get syncable(): number | undefined {
    if (this.type !== FileType.REG && this.type !== FileType.DIR) return undefined;
    return this.writing ?? unless([Status.ACCESS], () => this.reader);
  }

  requireDirectory(): this {
    if (this.type !== FileType.DIR) refuse(this.type === FileType.LNK ? Status.SYMLINK : Status.NOTDIR);
    return this;
  }

  requireRegular(): this {
    if (this.type === FileType.REG) return this;
    if (this.type === FileType.DIR) refuse(Status.ISDIR);
    return refuse(this.type === FileType.LNK ? Status.SYMLINK : Status.WRONG_TYPE);
  }

  retain(): this {
    this.references++;
    return this;
  }

  release(): void {
    if (--this.references > 0) return;
    this.onClosed();
    for (const descriptor of [this.descriptor, this.reading, this.writing]) {
      if (descriptor !== undefined) closeSync(descriptor);
    }
  }

  private reopen(flags: number): number {
    const opened = unless([Status.ACCESS], () => openSync(this.path, flags));
    if (opened !== undefined) return opened;
    // Without root, a file that its owner made read-only while it was open must still take writes.
    const { mode, uid } = this.stat();
    if (Number(uid) !== process.geteuid?.() || this.type !== FileType.REG) refuse(Status.ACCESS);
    chmodSync(this.path, Number(mode) | 0o600);
    try {
      return openSync(this.path, flags);
    } finally {
      chmodSync(this.path, Number(mode));
    }
  }
}
