// WRITE requests. Each holds its data until the file system has taken it, and any number may wait.
import { constants } from 'node:fs';
import { type Log, messageOf } from '../../base/log.ts';
import { abandon } from '../../sys/memory.ts';
import type { FileSystem } from '../../vfs/file-system.ts';
import { WRITE_CACHE, WRITE_IN, WRITE_LOCKOWNER } from './abi.ts';
import type { Device } from './device.ts';
import { encodeCount } from './encoders.ts';
import type { Invalidations } from './invalidations.ts';
import type { Incoming } from './message.ts';
import type { FuseRequest } from './request.ts';
import type { SpillFile } from './spill-file.ts';

/** With no request buffer to spare, writes up to this size are copied, up to this much in all. */
const LARGEST_COPY = 256 << 10;
const ALL_COPIES = 8 << 20;

interface Write {
  readonly request: FuseRequest;
  readonly handle: number;
  readonly offset: bigint;
  readonly size: number;
  readonly flags: number;
  readonly bypassesPages: boolean;
  /** Its slot in the spill file, if it has one. */
  place: number | undefined;
}

export class WriteRequests {
  private readonly fileSystem: FileSystem;
  private readonly kernel: Invalidations;
  private readonly device: Device;
  private readonly log: Log;
  private readonly spill: SpillFile;
  /** Each starts a write whose data is in the spill file, and is given a buffer for it. */
  private readonly spilled: ((buffer: Incoming) => void)[] = [];
  private copiedBytes = 0;
  private directWriteWaits = false;
  private spillFailed = false;

  constructor(fileSystem: FileSystem, kernel: Invalidations, device: Device, spill: SpillFile, log: Log) {
    this.fileSystem = fileSystem;
    this.kernel = kernel;
    this.device = device;
    this.spill = spill;
    this.log = log;
  }

  handle(request: FuseRequest, body: Incoming): void {
    const writeFlags = body.u32(WRITE_IN.write_flags);
    const write: Write = {
      request,
      handle: body.id(WRITE_IN.fh),
      offset: body.u64(WRITE_IN.offset),
      size: body.u32(WRITE_IN.size),
      flags: writeFlags & WRITE_CACHE ? 0 : body.u32(WRITE_IN.flags),
      // Only I/O that bypasses the pages comes with a lock owner.
      bypassesPages: (writeFlags & WRITE_LOCKOWNER) !== 0,
      place: undefined,
    };
    const data = body.bytes(WRITE_IN.SIZE, write.size);
    const { device } = this;
    const canLend = device.buffers.hasSpare();
    const writing = canLend ? this.start(write, data) : this.startWithoutBuffer(write, data);
    if (writing && device.journal) {
      const unspilled = canLend ? 'lent' : 'copied';
      const where = write.place === undefined ? unspilled : this.spill.placeOf(write.place);
      writing.then(device.journal.writeWaits(request.unique, body, where), () => {});
    }
    if (writing && canLend) this.giveBackAfter(writing, device.lendRequest());
    if (writing && !write.bypassesPages) this.kernel.pageLocks.hold(request.node, writing);
    const ending = writing ? writing.then(() => this.dropPages(write)) : this.dropPages(write);
    if (ending && !writing) device.journal?.writeWaits(request.unique, body, 'written');
    request.answer(
      ending,
      (reply) => encodeCount(reply, write.size),
      () => this.fileSystem.unheard(request.node),
    );
  }

  private start({ request, handle, offset, flags }: Write, data: Buffer): Promise<void> | undefined {
    return this.fileSystem.write(handle, offset, data, flags, request.pid);
  }

  /** Not reading the device would hold up every other request too, such as the FLUSH of a killed writer. */
  private startWithoutBuffer(write: Write, data: Buffer): Promise<void> | undefined {
    const small = write.size <= LARGEST_COPY && this.copiedBytes < ALL_COPIES;
    const place = small ? undefined : this.trySpill(data);
    write.place = place;
    if (place !== undefined) return new Promise((resolve) => this.enqueue(write, place, resolve));
    const copy = Buffer.from(data);
    const writing = this.start(write, copy);
    if (!writing) return undefined;
    this.copiedBytes += write.size;
    return writing.finally(() => {
      this.copiedBytes -= write.size;
      abandon(copy);
    });
  }

  private trySpill(data: Buffer): number | undefined {
    // Nothing would ever start it.
    if (this.device.buffers.lent === 0) return undefined;
    try {
      return this.spill.put(data);
    } catch (error) {
      if (!this.spillFailed) {
        this.log.warning(
          `waiting writes stay in memory beyond its limit, for lack of a temporary file (${messageOf(error)}); set TMPDIR to a local directory with room`,
        );
      }
      this.spillFailed = true;
      return undefined;
    }
  }

  private enqueue(write: Write, place: number, resolve: (writing: Promise<void>) => void): void {
    const run = async (buffer: Incoming): Promise<void> => {
      const data = buffer.bytes(WRITE_IN.SIZE, write.size);
      const read = (): void => this.spill.take(place, data);
      if (this.device.journal) this.device.journal.unspill(write.request.unique, buffer, read);
      else read();
      // Its writer was killed, and its descriptor may be closed by now.
      if (!write.request.answered) await this.start(write, data);
    };
    this.spilled.push((buffer) => {
      const writing = run(buffer);
      this.giveBackAfter(writing, buffer);
      resolve(writing);
    });
  }

  private giveBackAfter(writing: Promise<void>, buffer: Incoming): void {
    const giveBack = (): void => {
      const next = this.spilled.shift();
      if (next) next(buffer);
      else this.device.buffers.giveBack(buffer);
    };
    writing.then(giveBack, giveBack);
  }

  /** Drops the pages that the write has left wrong. Returns what its reply must wait for. */
  private dropPages(write: Write): Promise<void> | undefined {
    const { request, handle, offset, size, flags, bypassesPages } = write;
    if (flags === 0 || !this.fileSystem.outdatedPages(handle, bypassesPages)) return undefined;
    if (!bypassesPages) return this.kernel.invalidateWritten(request.node, offset, size);
    const dropping = this.kernel.invalidateData(request.node, offset, BigInt(size));
    if (!(flags & constants.O_DIRECT)) return dropping;
    // An asynchronous write holds one of the kernel's few background places. If they all waited, the READ
    // of a locked page would never get one.
    if (this.directWriteWaits) return undefined;
    this.directWriteWaits = true;
    return dropping.then(() => {
      this.directWriteWaits = false;
    });
  }
}
