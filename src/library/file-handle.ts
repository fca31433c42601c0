// Node's FileHandle, with locks, advice and initialize.
import { ErrnoError } from '../base/errors.ts';
import { type AttributeChanges, LOCK_TO_END } from '../vfs/file-system.ts';
import type { CallOptions, FileHandle, Lock, LockOptions, RangeOptions, WriteFileOptions } from './api.ts';
import {
  bytesIn,
  dataOf,
  integerOf,
  modeOf,
  offsetOf,
  optionsOf,
  ownerChanges,
  piecesOf,
  positionOf,
  timeChanges,
} from './arguments.ts';
import { type Job, STORING, type Task } from './connection.ts';
import { abortError, outOfRange, systemError, wrongType } from './errors.ts';
import { adviceCommand, initializeCommand, runCommand } from './file-commands.ts';
import type { OpenFile } from './open-file.ts';
import { statsOf } from './stats.ts';
import { readStream, type StreamFile, writeStream } from './streams.ts';
import type { View } from './view.ts';
import type { Waiting } from './waiting.ts';

/** What Node reads into when it is given no buffer. */
const USUAL_READ = 16384;
let lockOwners = 0n;

/** The arguments of `read` and `write` after the buffer, in either of Node's forms. */
function rangeOf(view: unknown, [first, length, position]: unknown[]): [Buffer, RangeOptions] {
  const given = (
    typeof first === 'object' && first ? first : { offset: first, length, position }
  ) as RangeOptions;
  const bytes = bytesIn(view);
  const start = integerOf(given.offset ?? 0, 'offset', 0, bytes.length);
  const count = integerOf(given.length ?? bytes.length - start, 'length', 0, bytes.length - start);
  return [bytes.subarray(start, start + count), given];
}

function listOf(buffers: unknown): Buffer[] {
  if (!Array.isArray(buffers)) throw wrongType('buffers', 'a list of buffers', buffers);
  return buffers.map(bytesIn);
}

export function decoded(data: Buffer, encoding: unknown): Buffer | string {
  return encoding && encoding !== 'buffer' ? data.toString(encoding as BufferEncoding) : data;
}

/** Lets a close wait for the calls on its file. */
export class FileCalls implements StreamFile {
  readonly file: OpenFile;
  private readonly view: View;
  private readonly path: string;
  private readonly running = new Set<Promise<unknown>>();
  private readonly lockWaits = new Set<Waiting>();
  private closing: Promise<void> | undefined = undefined;

  constructor(view: View, file: OpenFile, path: string) {
    this.view = view;
    this.file = file;
    this.path = path;
    view.adopt(this);
  }

  async run<T>(job: Job<T>, work: (task: Task) => Promise<T>): Promise<T> {
    const named = { ...job, path: this.path };
    if (this.closing) throw systemError(new ErrnoError('EBADF'), named);
    // Noted at once, and kept until the work itself ends, which may be after the program has given up.
    let working: Promise<T> | undefined;
    const outcome = this.view.run(named, (task) => {
      working = work(task);
      return working;
    });
    const ended: Promise<unknown> = outcome
      .catch(() => working)
      .catch(() => {})
      .then(() => this.running.delete(ended));
    this.running.add(ended);
    return outcome;
  }

  readSome(position: bigint | undefined, length: number, options: CallOptions): Promise<Buffer> {
    return this.run({ syscall: 'read', options }, (task) => this.file.readSome(task, position, length));
  }

  async writev(
    buffers: readonly Buffer[],
    position: bigint | undefined,
    options?: CallOptions,
  ): Promise<{ bytesWritten: number }> {
    const job = { syscall: 'write', options, ...STORING };
    return { bytesWritten: await this.run(job, (task) => this.file.write(task, position, buffers)) };
  }

  sync(options?: CallOptions): Promise<void> {
    return this.run({ syscall: 'fsync', options, stores: true }, () => this.file.sync());
  }

  async lock(options: LockOptions): Promise<Lock> {
    const { shared = false, wait = true } = options;
    const start = offsetOf(options.start ?? 0, 'start');
    const length = offsetOf(options.length ?? 0, 'length');
    const end = length === 0n ? LOCK_TO_END : start + length - 1n;
    if (end > LOCK_TO_END) throw outOfRange('length', 'within the largest file', options.length);
    const range = { type: shared ? 'read' : 'write', start, end, pid: process.pid } as const;
    const owner = ++lockOwners;
    const { fileSystem } = this.view.connection.backing;
    const handle = (): number => this.file.handleFor(shared ? 'readable' : 'writable');
    // As when a process closes the file: its data is stored, and then its locks and its state on the server go.
    const release = async (): Promise<void> => fileSystem.flush(handle(), owner);
    await this.run({ syscall: 'fcntl', options, blocks: true, undo: release }, async ({ waiting }) => {
      this.lockWaits.add(waiting);
      try {
        await fileSystem.setlk(handle(), owner, range, wait ? waiting.signal : undefined);
      } finally {
        this.lockWaits.delete(waiting);
      }
    });
    const unlock = (given?: CallOptions): Promise<void> =>
      this.closing ?? this.run({ syscall: 'fcntl', options: given, ...STORING }, release);
    return { unlock, [Symbol.asyncDispose]: () => (this.closing ? this.close() : unlock()) };
  }

  /** Unlike a second `close`, it fails if an earlier one has. */
  finish(options: CallOptions): Promise<void> {
    return this.closing ?? this.close(options);
  }

  /** For a file whose open the program gave up on. */
  discard(): Promise<void> {
    this.view.disown(this);
    this.closing ??= this.file.close();
    return this.closing;
  }

  /** A signal ends only the wait: the file is closed in any case. */
  async close(options?: CallOptions): Promise<void> {
    if (this.closing) return this.closing.catch(() => {});
    for (const waiting of this.lockWaits) waiting.stop(new ErrnoError('EBADF', 'the file was closed'));
    const closed = Promise.all(this.running).then(() => this.file.close());
    closed.catch(() => {});
    const signal = options?.signal?.aborted ? undefined : options?.signal;
    const job = {
      syscall: 'close',
      path: this.path,
      changes: this.file.writable,
      stores: true,
      closing: true,
    };
    this.closing = this.view.run({ ...job, options: { ...options, signal } }, ({ waiting }) => {
      if (options?.signal?.aborted) waiting.stop(abortError(options.signal));
      return closed;
    });
    await this.closing.finally(() => this.view.disown(this));
  }
}

export function fileHandle(calls: FileCalls): FileHandle {
  const { file } = calls;
  const change = (syscall: string, changes: AttributeChanges, options?: CallOptions): Promise<void> =>
    calls.run({ syscall, options, ...STORING }, (task) => file.change(task, changes));
  const readInto = (buffers: Buffer[], position: unknown, options?: CallOptions): Promise<number> => {
    const at = positionOf(position);
    return calls.run({ syscall: 'read', options }, (task) => file.readInto(task, at, buffers));
  };
  const writeFile = async (data: unknown, given?: WriteFileOptions | string | null): Promise<void> => {
    const options = optionsOf(given);
    const pieces = piecesOf(data, options.encoding);
    await calls.run({ syscall: 'write', options, ...STORING }, async (task) => {
      await file.writePieces(task, pieces, options.encoding);
      await file.sync();
    });
  };
  const opened = async (): Promise<StreamFile> => calls;

  return {
    read: (async (...given: unknown[]) => {
      const [first] = given as [{ buffer?: unknown } | undefined];
      const inOptions = typeof (first ?? {}) === 'object' && !ArrayBuffer.isView(first);
      const buffer = inOptions ? (first?.buffer ?? Buffer.alloc(USUAL_READ)) : first;
      const [bytes, options] = rangeOf(buffer, inOptions ? given : given.slice(1));
      return { bytesRead: await readInto([bytes], options.position, options), buffer };
    }) as FileHandle['read'],
    write: (async (buffer: unknown, ...rest: unknown[]) => {
      const [bytes, options] =
        typeof buffer === 'string'
          ? [dataOf(buffer, rest[1] as BufferEncoding), { position: rest[0] } as RangeOptions]
          : rangeOf(buffer, rest);
      return { ...(await calls.writev([bytes], positionOf(options.position), options)), buffer };
    }) as FileHandle['write'],
    readv: async (buffers, position, options) => ({
      bytesRead: await readInto(listOf(buffers), position, options),
      buffers,
    }),
    writev: async (buffers, position, options) => ({
      ...(await calls.writev(listOf(buffers), positionOf(position), options)),
      buffers,
    }),
    readFile: (async (given?: WriteFileOptions | string | null) => {
      const options = optionsOf(given);
      return decoded(
        await calls.run({ syscall: 'read', options }, (task) => file.readRest(task)),
        options.encoding,
      );
    }) as FileHandle['readFile'],
    writeFile,
    appendFile: writeFile,
    createReadStream: (options) => readStream(opened, optionsOf(options), options?.autoClose),
    createWriteStream: (options) => writeStream(opened, optionsOf(options), options?.autoClose),
    stat: async (options?: CallOptions & { bigint?: boolean | undefined }) =>
      statsOf(await calls.run({ syscall: 'fstat', options }, (task) => file.stat(task)), options?.bigint),
    truncate: async (length = 0, options) =>
      change('ftruncate', { size: offsetOf(length, 'length') }, options),
    chmod: async (mode, options) => change('fchmod', { mode: modeOf(mode) }, options),
    chown: async (uid, gid, options) => change('fchown', ownerChanges(uid, gid), options),
    utimes: async (atime, mtime, options) => change('futime', timeChanges(atime, mtime), options),
    sync: (options) => calls.sync(options),
    datasync: (options) => calls.sync(options),
    close: (options) => calls.close(options),
    [Symbol.asyncDispose]: () => calls.close(),

    lock: async (options) => calls.lock(optionsOf(options)),
    async advise(hints, options) {
      const command = adviceCommand(hints, optionsOf(options));
      await calls.run({ syscall: 'fadvise', options }, (task) => runCommand(task, file.node, command));
    },
    async initialize(options) {
      const command = initializeCommand(optionsOf(options));
      await calls.run({ syscall: 'initialize', options, changes: true }, async (task) => {
        file.handleFor('writable');
        await runCommand(task, file.node, command);
      });
    },
  };
}
