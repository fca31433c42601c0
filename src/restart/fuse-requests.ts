// The kernel's unanswered requests. They are read straight into the arena, so the one in hand costs nothing to keep.
// One that has to wait is copied to a record. Whether any of them is still unanswered, the kernel itself says.

import { closeSync, constants, fstatSync } from 'node:fs';
import { constants as system } from 'node:os';
import type { Log } from '../base/log.ts';
import { messageOf } from '../base/log.ts';
import { IN_HEADER, OPCODE, RENAME_IN, WRITE_IN } from '../fuse/kernel/abi.ts';
import { Incoming, Outgoing } from '../fuse/kernel/message.ts';
import type {
  Connection,
  RequestJournal,
  Resumer,
  SpillPlace,
  WriteData,
} from '../fuse/kernel/request-journal.ts';
import { readSpilled } from '../fuse/kernel/spill-file.ts';
import { errno, write } from '../sys/libc.ts';
import type { Found } from './journal/heap.ts';
import { FlightLedger, type Journal, Kind, Ledger } from './journal/journal.ts';
import { Prefix } from './journal/values.ts';
import type { Shelf } from './keeper/shelf.ts';
import type { Inheritance, MountJournal } from './mount-journal.ts';

const { EAGAIN, EINVAL, EIO } = system.errno;
const WRITE_HEAD = IN_HEADER.SIZE + WRITE_IN.SIZE;
const WITHOUT_REPLY: readonly number[] = [OPCODE.FORGET, OPCODE.BATCH_FORGET, OPCODE.INTERRUPT];
/** Their failure may use up a write error. */
const REPORTING: readonly number[] = [OPCODE.WRITE, OPCODE.FLUSH, OPCODE.FSYNC];
/** The kernel holds their node locked until the reply. */
const LOCKING: ReadonlySet<number> = new Set([
  ...[OPCODE.CREATE, OPCODE.MKDIR, OPCODE.MKNOD, OPCODE.SYMLINK, OPCODE.LINK, OPCODE.UNLINK, OPCODE.RMDIR],
  ...[OPCODE.SETXATTR, OPCODE.REMOVEXATTR, OPCODE.FALLOCATE],
]);
/** They wait by their nature, or cannot fail, so their being there says nothing about why a daemon died. */
const INNOCENT: readonly number[] = [OPCODE.SETLKW, OPCODE.RELEASE, OPCODE.RELEASEDIR];

/** Where a WRITE's data is, if not in its record: in a request buffer, in the file system, or in the spill file. */
type Data = 'lent' | 'written' | (Omit<SpillPlace, 'descriptor'> & { readonly file: number });
export type RequestRow<Bytes = Buffer> = readonly [bytes: Bytes, data: Data | undefined, inherited: boolean];
export type BufferRow = readonly [address: number, length: number];
type FailureRow = readonly [request: number, errno: number];

interface Unanswered {
  readonly bytes: Buffer;
  readonly data: Data | undefined;
  readonly inherited: boolean;
}

const uniqueOf = (bytes: Buffer): number => Number(bytes.readBigUInt64LE(IN_HEADER.unique));
const opcodeOf = (bytes: Buffer): number => bytes.readUInt32LE(IN_HEADER.opcode);

/** The header comes last, so that a successor never takes half a request for a whole one. */
function refill({ buffer }: Incoming, head: Buffer, fillBody: () => void): void {
  buffer.fill(0, 0, IN_HEADER.SIZE);
  head.copy(buffer, IN_HEADER.SIZE, IN_HEADER.SIZE);
  fillBody();
  // A length of 0 marks the buffer as empty.
  head.copy(buffer, 4, 4, IN_HEADER.SIZE);
  head.copy(buffer, 0, 0, 4);
}

export class FuseRequests implements RequestJournal {
  earlier: (Connection & { readonly descriptor: number }) | undefined = undefined;
  mount!: MountJournal;
  /** Set after several faults in a row: a request that the last two daemons had is then refused. */
  suspicious = false;
  private readonly journal: Journal;
  private readonly shelves: { readonly device: Shelf; readonly spill: Shelf };
  private readonly log: Log;
  private readonly connection: Ledger<0, Connection>;
  private readonly buffers: Ledger<object, BufferRow>;
  private readonly requests: FlightLedger<RequestRow<Buffer | Prefix>>;
  private readonly failures: Ledger<number, FailureRow>;
  private readonly unanswered = new Map<number, Unanswered>();
  private readonly failed = new Map<number, number>();
  private oldBuffers: Found<BufferRow>[] = [];
  private readonly spilled = new Map<number, Buffer>();
  private resubmitting = false;

  constructor(journal: Journal, shelves: FuseRequests['shelves'], log: Log) {
    this.journal = journal;
    this.shelves = shelves;
    this.log = log;
    this.connection = new Ledger(journal, Kind.connection);
    this.buffers = new Ledger(journal, Kind.buffer);
    this.requests = new FlightLedger(journal, Kind.request);
    this.failures = new Ledger(journal, Kind.failure);
  }

  /** Finds what the last daemon left unanswered. */
  inherit(): Inheritance {
    const { journal, unanswered } = this;
    const descriptor = this.shelves.device.copy();
    for (const found of journal.take<Connection>(Kind.connection)) {
      this.connection.adopt(0, found);
      if (descriptor !== undefined) this.earlier = { ...found.row, descriptor };
    }
    const waits = (bytes: Buffer): boolean =>
      descriptor !== undefined &&
      !WITHOUT_REPLY.includes(opcodeOf(bytes)) &&
      isAwaited(descriptor, uniqueOf(bytes));
    for (const found of journal.take<RequestRow>(Kind.request)) {
      const [bytes, data, inherited] = found.row;
      if (waits(bytes)) {
        unanswered.set(uniqueOf(bytes), { bytes, data, inherited });
        this.requests.adopt(uniqueOf(bytes), found);
      } else journal.heap.remove(found.block);
    }
    this.oldBuffers = journal.take<BufferRow>(Kind.buffer);
    for (const { row } of this.oldBuffers) {
      const memory = journal.heap.arena.map(...row);
      const bytes = memory.subarray(0, memory.readUInt32LE(IN_HEADER.len));
      if (bytes.length < IN_HEADER.SIZE || !waits(bytes)) continue;
      const known = unanswered.get(uniqueOf(bytes));
      if (known?.data !== 'written')
        unanswered.set(uniqueOf(bytes), { bytes, data: undefined, inherited: known?.inherited ?? false });
    }
    for (const row of this.failures.inherit().filter(([request]) => unanswered.has(request))) {
      this.failed.set(...row);
      this.failures.put(row[0], row);
    }
    return { unanswered: new Set(unanswered.keys()), spared: this.oldBuffers.map(({ row }) => row) };
  }

  mappable(): Iterable<readonly [number, number]> {
    return this.mount.mappable();
  }

  resubmit(resumer: Resumer): void {
    const { journal } = this;
    const spill = this.shelves.spill.copy();
    const spillFile = spill === undefined ? undefined : fstatSync(spill).ino;
    this.resubmitting = true;
    for (const [unique, { bytes, data, inherited }] of [...this.unanswered].sort(([a], [b]) => a - b)) {
      const isWrite = opcodeOf(bytes) === OPCODE.WRITE;
      const size = isWrite ? bytes.readUInt32LE(IN_HEADER.SIZE + WRITE_IN.size) : 0;
      const answer = (errno: number, why?: string): void => {
        const node = Number(bytes.readBigUInt64LE(IN_HEADER.nodeid));
        if (why) this.log.error(`a call on ${this.mount.pathOf(node)} gets EIO: ${why}`);
        if (why && isWrite) resumer.unheard(node);
        resumer.answer(unique, errno, size);
        this.replied(unique);
      };
      const failure = this.failed.get(unique);
      if (failure !== undefined) answer(failure);
      else if (data === 'written') answer(0);
      else if (inherited && this.suspicious && !INNOCENT.includes(opcodeOf(bytes)))
        answer(EIO, 'two daemons have died while it ran');
      else if (data === 'lent' || (data && data.file !== spillFile)) answer(EIO, 'its data was not kept');
      else {
        // Should it kill this daemon too, the next one knows.
        if (isWrite && !this.requests.has(unique)) this.keep(unique, bytes.subarray(0, WRITE_HEAD), 'lent');
        else if (!isWrite) this.keep(unique, bytes);
        try {
          resumer.dispatch((message) =>
            refill(message, bytes, () => {
              if (data)
                readSpilled({ ...data, descriptor: spill as number }, message.bytes(WRITE_IN.SIZE, size));
            }),
          );
        } catch (error) {
          answer(EIO, messageOf(error));
        }
      }
    }
    this.resubmitting = false;
    this.unanswered.clear();
    if (spill !== undefined) closeSync(spill);
    if (this.spilled.size === 0) this.shelves.spill.clear();
    for (const { block } of this.oldBuffers) journal.heap.remove(block);
    journal.commit();
    for (const { row } of this.oldBuffers.splice(0)) journal.heap.arena.erase(...row);
  }

  connected(descriptor: number, connection: Connection): void {
    this.connection.put(0, connection);
    this.journal.commit();
    this.shelves.device.put(descriptor);
  }

  disconnecting(): void {
    this.shelves.device.clear();
  }

  allocate(capacity: number): Incoming {
    const memory = this.journal.allocate(capacity);
    // A page fault would let a kill cut the read short, and the kernel would then fail the request.
    this.journal.heap.arena.populate(memory, false);
    const message = new Incoming(memory);
    this.buffers.put(message, [this.journal.addressOf(memory), capacity]);
    this.journal.commit();
    return message;
  }

  release(message: Incoming): void {
    this.buffers.drop(message);
    this.journal.commit();
    this.journal.release(message.buffer);
  }

  changing(unique: number, opcode: number, node: number, body: Incoming): void {
    const { effects } = this.mount;
    if (opcode === OPCODE.WRITE) {
      if (body.u32(WRITE_IN.flags) & constants.O_APPEND)
        effects.begin(unique, node, 0, body.u64(WRITE_IN.offset));
    } else if (opcode === OPCODE.RENAME || opcode === OPCODE.RENAME2)
      effects.begin(unique, node, body.id(RENAME_IN.newdir));
    else if (LOCKING.has(opcode)) effects.begin(unique, node, 0);
    else if (opcode === OPCODE.SETATTR || opcode === OPCODE.OPEN) effects.begin(unique, 0, 0);
  }

  waits(unique: number, message: Incoming): void {
    if (message.header32(IN_HEADER.opcode) !== OPCODE.WRITE)
      this.keep(unique, new Prefix(message.buffer, message.header32(IN_HEADER.len)));
  }

  writeWaits(unique: number, { buffer }: Incoming, where: WriteData): () => void {
    const head = Buffer.from(buffer.subarray(0, WRITE_HEAD));
    if (where === 'copied') this.keep(unique, buffer.subarray(0, buffer.readUInt32LE(IN_HEADER.len)));
    else if (typeof where === 'string') this.keep(unique, head, where);
    else {
      const { descriptor, ...place } = where;
      if (this.spilled.size === 0) this.shelves.spill.put(descriptor);
      this.spilled.set(unique, head);
      this.keep(unique, head, { ...place, file: fstatSync(descriptor).ino });
    }
    return () => {
      if (this.requests.has(unique)) this.requests.put(unique, [head, 'written', false]);
    };
  }

  unspill(unique: number, into: Incoming, read: () => void): void {
    const head = this.spilled.get(unique) as Buffer;
    // The write that had this buffer must be on record as done.
    this.journal.commit();
    try {
      refill(into, head, read);
    } finally {
      this.spilled.delete(unique);
      if (this.spilled.size === 0) this.shelves.spill.clear();
    }
  }

  replying(unique: number, opcode: number, node: number, errno: number, result?: unknown): void {
    if (errno === 0) {
      if (opcode === OPCODE.OPEN || opcode === OPCODE.CREATE)
        this.mount.handedOut((result as { handle: number }).handle, unique);
    } else if (REPORTING.includes(opcode)) {
      this.mount.reporting(node);
      this.failures.put(unique, [unique, errno]);
      this.failed.set(unique, errno);
    }
    this.journal.commit();
  }

  replied(unique: number): void {
    this.requests.drop(unique);
    this.mount.effects.end(unique);
    if (this.failed.size > 0 && this.failed.delete(unique)) this.failures.drop(unique);
  }

  private keep(unique: number, bytes: Buffer | Prefix, data?: Data): void {
    this.requests.put(unique, [bytes, data, this.resubmitting]);
    this.journal.commit();
  }
}

/**
 * Answers the request's INTERRUPT with EAGAIN, which gives ENOENT unless the request still waits. If it was
 * interrupted, the kernel then sends the INTERRUPT again, and otherwise it says EINVAL.
 */
function isAwaited(device: number, unique: number): boolean {
  const message = new Outgoing(0);
  return write(device, message.buffer, message.seal(unique + 1, -EAGAIN)) >= 0 || errno() === EINVAL;
}
