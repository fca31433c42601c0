// Remembers what unstable writes replaced, so that a restart can undo them as a power cut would.
// A server and its data servers share one record, and each loses only the writes that it took.
import { Stable } from '../../protocol/operations/data.ts';
import { ExchangeFlag } from '../../protocol/operations/session.ts';
import { readAt, truncateTo, writeAt } from '../../sys/files/file-calls.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { CompoundStep, Context } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';

interface Replaced {
  readonly server: object;
  readonly offset: bigint;
  /** With zeros for what lay past the end. */
  readonly bytes: Buffer;
  /** What to cut the file back to. */
  readonly size: bigint;
}

interface WriteArgs {
  readonly offset: bigint;
  readonly stable: number;
  readonly data: Buffer[] | Buffer[][];
}

const endOf = ({ offset, bytes }: Replaced): bigint => offset + BigInt(bytes.length);

/** What is left to undo of a write, once another server has written from `start` to `end`. */
function outside(write: Replaced, start: bigint, end: bigint): Replaced[] {
  const { offset, bytes } = write;
  const size = write.size > end ? write.size : end;
  if (end <= offset || start >= endOf(write)) return [{ ...write, size }];
  return [
    { ...write, size, bytes: bytes.subarray(0, Math.max(0, Number(start - offset))) },
    { ...write, size, offset: end, bytes: bytes.subarray(Number(end - offset)) },
  ].filter((piece) => piece.bytes.length > 0);
}

export class UnstableData {
  tracking = false;
  private readonly undo = new Map<ExportFile, readonly Replaced[]>();

  /** Call before each operation, and call what it returns once the operation has succeeded. */
  watch(server: object, context: Context, step: CompoundStep): () => void {
    const file = context.current?.file;
    const { opName } = step.operation;
    if (file && (opName === 'WRITE' || opName === 'WRITE_WITH_ADVICE'))
      return this.watchWrite(server, context, step.args as WriteArgs);
    const { role, striping } = context.server.settings;
    const commitsAll = striping?.commitThroughMds && role === ExchangeFlag.USE_PNFS_MDS;
    return (): void => {
      if (file && opName === 'COMMIT') this.forget(file, commitsAll ? undefined : server);
      else if (file && opName === 'LAYOUTCOMMIT') {
        // It makes the size stable, and no data.
        const { size } = file.stat();
        this.update(file, (writes) => writes.map((write) => ({ ...write, size })));
      } else {
        for (const synced of context.unsynced) this.forget(synced);
        if (file && (opName === 'WRITE_SAME' || opName === 'INITIALIZE')) this.forget(file);
      }
    };
  }

  lose(server: object): void {
    for (const [file, writes] of this.undo) {
      for (const { offset, bytes, size } of writes.filter((write) => write.server === server).reverse()) {
        writeAt(file.writer, bytes, offset);
        truncateTo(file.writer, size);
      }
    }
    this.keep(server);
  }

  keep(server: object): void {
    for (const file of this.undo.keys()) this.forget(file, server);
  }

  private watchWrite(server: object, context: Context, write: WriteArgs): () => void {
    const file = context.file.requireRegular();
    const { offset, room } = context.current?.place?.(write.offset) ?? {
      offset: write.offset,
      room: Infinity,
    };
    const { size } = file.stat();
    const bytes = Buffer.alloc(Math.min(totalLength(write.data.flat()), room));
    if (offset < size) readAt(file.reader, bytes, offset);
    const replaced = { server, offset, bytes, size };
    return (): void => {
      this.update(file, (writes) => [
        ...writes.flatMap((one) => (one.server === server ? one : outside(one, offset, endOf(replaced)))),
        replaced,
      ]);
      if (write.stable !== Stable.UNSTABLE) this.forget(file, server);
    };
  }

  /** Of one server's writes, or of all. */
  private forget(file: ExportFile, server?: object): void {
    this.update(file, (writes) => (server ? writes.filter((write) => write.server !== server) : []));
  }

  private update(given: ExportFile, change: (writes: readonly Replaced[]) => readonly Replaced[]): void {
    // A data server's record outlives a restart of the metadata server, which then opens the file anew.
    const file = [...this.undo.keys()].find(({ key }) => key === given.key) ?? given;
    const before = this.undo.get(file);
    const writes = change(before ?? []);
    if (writes.length > 0) this.undo.set(before ? file : file.retain(), writes);
    else if (this.undo.delete(file)) file.release();
  }
}
