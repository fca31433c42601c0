// Remembers what unstable writes replaced, so that a restart can undo them as a power cut would.
import { Stable } from '../../protocol/operations/data.ts';
import { readAt, truncateTo, writeAt } from '../../sys/files/file-calls.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { CompoundStep, Context } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';

interface Replaced {
  readonly offset: bigint;
  readonly bytes: Buffer;
  readonly size: bigint;
}

export class UnstableData {
  private readonly undo = new Map<ExportFile, Replaced[]>();

  /** Call before each operation, and call what it returns once the operation has succeeded. */
  watch(context: Context, { operation, args }: CompoundStep): () => void {
    const file = context.current?.file;
    const write = args as { offset: bigint; stable: number; data: Buffer[] | Buffer[][] } | undefined;
    const isWrite = operation.opName === 'WRITE' || operation.opName === 'WRITE_WITH_ADVICE';
    if (!file || !isWrite || write?.stable !== Stable.UNSTABLE) {
      return (): void => {
        for (const synced of context.unsynced) this.forget(synced);
        if (file && ['COMMIT', 'WRITE_SAME', 'INITIALIZE'].includes(operation.opName)) this.forget(file);
      };
    }
    const { size } = file.requireRegular().stat();
    const { offset } = write;
    const bytes = Buffer.alloc(Math.max(0, Math.min(totalLength(write.data.flat()), Number(size - offset))));
    readAt(file.reader, bytes, offset);
    return (): void => {
      if (!this.undo.has(file)) this.undo.set(file.retain(), []);
      this.undo.get(file)?.push({ offset, bytes, size });
    };
  }

  lose(): void {
    for (const [file, writes] of this.undo) {
      for (const { offset, bytes, size } of writes.reverse()) {
        writeAt(file.writer, bytes, offset);
        truncateTo(file.writer, size);
      }
    }
    this.keep();
  }

  keep(): void {
    for (const file of this.undo.keys()) this.forget(file);
  }

  private forget(file: ExportFile): void {
    if (this.undo.delete(file)) file.release();
  }
}
