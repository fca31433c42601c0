// Finds files inside the export, and never outside it: every step opens one name in a directory
// that is already pinned, and follows no link. A file handle says which file, not where, because
// opening by handle takes root. The place is remembered, checked at each use, and searched for when wrong.
import { createHmac, timingSafeEqual } from 'node:crypto';
import { type BigIntStats, closeSync, constants, fstatSync, openSync, readdirSync } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { type ByteString, bufferOf, bytesOf } from '../../base/byte-string.ts';
import { Status } from '../../protocol/status.ts';
import { type FileHandle, FileType } from '../../protocol/types.ts';
import { kernelHandle, O_PATH } from '../../sys/files/file-calls.ts';
import { LIMITS } from '../limits.ts';
import { refuse, unless } from '../refusal.ts';
import { ExportFile, type FileKey } from './export-file.ts';

const HANDLE_VERSION = '\x01';
const KEY_SIZE = 24;
const SEAL_SIZE = 15;
export const HANDLE_SIZE = 1 + KEY_SIZE + SEAL_SIZE;
const DEEPEST = 4096;
const NOT_THERE = [Status.NOENT, Status.NOTDIR, Status.ACCESS];

interface ParentLink {
  readonly parent: FileKey;
  readonly name: ByteString;
}

/** With `max`, lru-cache would allocate room for every entry at the start. */
const upTo = (entries: number) => ({ maxSize: entries, sizeCalculation: (): number => 1 });

export function checkName(name: ByteString): void {
  if (name.length === 0) refuse(Status.INVAL);
  if (name.length > LIMITS.name) refuse(Status.NAMETOOLONG);
  if (name === '.' || name === '..') refuse(Status.BADNAME);
  if (name.includes('/') || name.includes('\0')) refuse(Status.BADCHAR);
}

export function namesIn(directory: ExportFile): ByteString[] {
  return readdirSync(directory.path, 'latin1') as ByteString[];
}

export class Export {
  readonly root: ExportFile;
  private readonly rootDevice: bigint;
  private readonly secret: Buffer;
  private readonly unsigned: number;
  private readonly pinned = new Map<FileKey, ExportFile>();
  private readonly places = new LRUCache<FileKey, ParentLink | 'gone'>(upTo(LIMITS.knownPlaces));
  private readonly handles = new LRUCache<FileKey, FileHandle>(upTo(LIMITS.states));

  /** `secret` signs the handles, so that a made-up one is refused without a search, with `unsigned`. */
  constructor(directory: string, secret: Buffer, unsigned: number) {
    const descriptor = openSync(directory, O_PATH | constants.O_DIRECTORY);
    this.rootDevice = fstatSync(descriptor, { bigint: true }).dev;
    this.secret = secret;
    this.unsigned = unsigned;
    this.root = this.pin(descriptor);
  }

  /** 0 for the export's own file system, whose device number may change at a reboot. */
  deviceOf(stats: BigIntStats): bigint {
    return stats.dev === this.rootDevice ? 0n : stats.dev;
  }

  handleOf(key: FileKey): FileHandle {
    let handle = this.handles.get(key);
    if (!handle) {
      const seal = createHmac('sha256', this.secret).update(key, 'latin1').digest();
      handle = (HANDLE_VERSION + key + bytesOf(seal, 0, SEAL_SIZE)) as FileHandle;
      this.handles.set(key, handle);
    }
    return handle;
  }

  byHandle(handle: FileHandle): ExportFile {
    if (handle.length !== HANDLE_SIZE || handle[0] !== HANDLE_VERSION) refuse(Status.BADHANDLE);
    const key = handle.slice(1, 1 + KEY_SIZE) as FileKey;
    if (!timingSafeEqual(bufferOf(handle), bufferOf(this.handleOf(key)))) refuse(this.unsigned);
    // An open file stays reachable without a name. A directory must still be inside the export.
    const pinned = this.pinned.get(key);
    return pinned?.type === FileType.REG ? pinned.retain() : this.find(key);
  }

  child(directory: ExportFile, name: ByteString): ExportFile {
    checkName(name);
    const file = this.pin(openSync(directory.entry(name), O_PATH | constants.O_NOFOLLOW));
    this.placed(file, directory, name);
    return file;
  }

  parent(directory: ExportFile): ExportFile {
    const place = this.places.get(directory.key);
    if (directory === this.root) refuse(Status.NOENT);
    return typeof place === 'object' ? this.find(place.parent) : refuse(Status.STALE);
  }

  placed(file: ExportFile, directory: ExportFile, name: ByteString): void {
    this.places.set(file.key, { parent: directory.key, name });
  }

  /** Call when a name of the file has gone: after the last one, its handle needs no search. */
  unlinked(file: ExportFile): void {
    if (file.stat().nlink === 0n) this.places.set(file.key, 'gone');
  }

  private find(key: FileKey): ExportFile {
    if (this.places.get(key) === 'gone') refuse(Status.STALE);
    const file = this.atKnownPlace(key) ?? this.search(key, this.root, 0);
    if (file) return file;
    this.places.set(key, 'gone');
    return refuse(Status.STALE);
  }

  private atKnownPlace(key: FileKey): ExportFile | undefined {
    const names: ByteString[] = [];
    for (let at = key; at !== this.root.key; ) {
      const place = this.places.get(at);
      if (typeof place !== 'object' || names.length > DEEPEST) return undefined;
      names.push(place.name);
      at = place.parent;
    }
    let file = this.root.retain();
    for (const name of names.reverse()) {
      const directory = file;
      try {
        // A directory that is closed to the server's user for now is no reason to give the file up.
        const next =
          directory.type === FileType.DIR && unless([Status.NOENT], () => this.child(directory, name));
        if (!next) return undefined;
        file = next;
      } finally {
        directory.release();
      }
    }
    if (file.key === key) return file;
    file.release();
    return undefined;
  }

  /** Notes the place of all that it passes, so the handles of one directory cost one search. */
  private search(key: FileKey, directory: ExportFile, depth: number): ExportFile | undefined {
    const subdirectories: ByteString[] = [];
    let foundAs: ByteString | undefined;
    for (const name of unless(NOT_THERE, () => namesIn(directory)) ?? []) {
      const file = unless(NOT_THERE, () => this.child(directory, name));
      if (file?.key === key) foundAs = name;
      if (file?.type === FileType.DIR) subdirectories.push(name);
      file?.release();
    }
    for (const name of foundAs ? [foundAs] : subdirectories) {
      const file = unless(NOT_THERE, () => this.child(directory, name));
      if (file?.key === key) return file;
      try {
        const found = file?.type === FileType.DIR && depth < DEEPEST && this.search(key, file, depth + 1);
        if (found) return found;
      } finally {
        file?.release();
      }
    }
    return undefined;
  }

  private pin(descriptor: number): ExportFile {
    const stats = fstatSync(descriptor, { bigint: true });
    const key = this.keyOf(descriptor, stats);
    const known = this.pinned.get(key);
    if (known) {
      closeSync(descriptor);
      return known.retain();
    }
    const file = new ExportFile(key, descriptor, stats, () => this.pinned.delete(key));
    this.pinned.set(key, file);
    return file;
  }

  private keyOf(descriptor: number, stats: BigIntStats): FileKey {
    const key = Buffer.alloc(KEY_SIZE);
    key.writeBigUInt64BE(BigInt.asUintN(64, this.deviceOf(stats)), 0);
    key.writeBigUInt64BE(BigInt.asUintN(64, stats.ino), 8);
    const words = kernelHandle(descriptor);
    if (words)
      key.writeInt32BE(
        words.reduce((mixed, word) => Math.imul(mixed, 0x01000193) ^ word, 1),
        16,
      );
    else key.writeBigInt64BE(stats.birthtimeNs, 16);
    return bytesOf(key);
  }
}
