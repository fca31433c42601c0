// One run of the command: its connections, its failures and its output.
import { type ByteString, oneLine } from '../../base/byte-string.ts';
import { messageOf } from '../../base/log.ts';
import type { Nfs } from '../../library/api.ts';
import { codeOf, hostText } from '../../rpc/network-errors.ts';
import { connectRequest, parseConnection } from '../connect/connect.ts';
import { portOf } from '../options/mount-options.ts';
import { UsageError } from '../usage-error.ts';
import { Place, type Store } from './place.ts';
import { Progress } from './progress.ts';

/** A run is short and reads each file once, and nobody is there to wait for a server that has gone. */
const USUAL_OPTIONS = 'softerr,nodeleg,lookupcache=all,acregmin=60';
/** After one of these, every other file would fail too. */
const HOPELESS: ReadonlySet<unknown> = new Set(['ETIMEDOUT', 'ENOSPC', 'EDQUOT', 'EROFS']);

export interface Flags {
  readonly options?: string;
  readonly json?: boolean;
  readonly long?: boolean;
  readonly all?: boolean;
  readonly directory?: boolean;
  readonly reverse?: boolean;
  readonly recursive?: boolean;
  readonly dereference?: boolean;
  readonly preserve?: boolean;
  readonly quiet?: boolean;
  readonly force?: boolean;
  readonly parents?: boolean;
  readonly humanReadable?: boolean;
}

export function isRemote(operand: string): boolean {
  // Node has put U+FFFD in place of such bytes by now, so the name would be another one.
  if (operand.includes('\ufffd'))
    throw new UsageError(
      `${operand} is not UTF-8`,
      'write its bytes as %XX in a URL, or name the directory above it',
    );
  if (operand === '') throw new UsageError('a path is empty', 'name a file');
  if (/^[^/]*:\//.test(operand)) return true;
  if (!/^[^/]*:/.test(operand)) return false;
  throw new UsageError(`${operand} may be on a server or here`, `write SERVER:/PATH, or ./${operand}`);
}

/** Without the code and the call, which Node puts around the cause. */
function causeOf(error: unknown): string {
  const { code, syscall } = error as NodeJS.ErrnoException;
  const message = messageOf(error);
  if (code === 'ERR_FS_EISDIR') return 'it is a directory; add -r';
  if (!syscall || !message.startsWith(`${code}: `)) return message;
  const end = message.indexOf(`, ${syscall}`);
  return message.slice(`${code}: `.length, end < 0 ? undefined : end);
}

export class Run {
  readonly flags: Flags;
  readonly progress: Progress;
  /** Aborted by a signal, or by a failure that makes the rest pointless. */
  readonly stop = new AbortController();
  readonly errors: { path: string; code: string; message: string }[] = [];
  private readonly connections = new Map<string, Promise<Nfs>>();
  /** For each connection, the way to its twin. */
  private readonly twins = new Map<Store, () => Promise<Nfs>>();

  constructor(flags: Flags) {
    this.flags = flags;
    this.progress = new Progress(process.stderr.isTTY && !flags.quiet);
  }

  /** Checks an operand now, and yields the way to reach it. */
  remote(operand: string): () => Promise<Place<Nfs>> {
    if (!isRemote(operand))
      throw new UsageError(`${operand} is not on a server`, 'write it as nfs://SERVER/PATH or SERVER:/PATH');
    const request = parseConnection(operand, `${USUAL_OPTIONS},${this.flags.options ?? ''}`);
    const { source, options } = request;
    // A file that was just listed needs no LOOKUP, however slow the link.
    options.existsFor = options.acdirmin;
    const ending = /\/\.?$/.exec(operand.replace(/\/\.\/+$/, '/.'))?.[0] ?? '';
    const path = `/${source.exportPath.join('/')}${ending}`.replace('//', '/') as ByteString;
    const prefix = /^nfs4?:\/\/[^/]*/i.exec(operand)?.[0] ?? `${hostText(source.host)}:`;
    const key = `${source.host.toLowerCase()} ${portOf(options)}`;
    // From the server's root, links lead where they do on the way to an export.
    const connect = (): Promise<Nfs> =>
      connectRequest(
        { ...request, source: { ...source, exportPath: [] } },
        {
          timeout: Infinity,
          signal: this.stop.signal,
          log: (level, line) => level === 'warning' && this.say(line),
        },
      );
    return async (): Promise<Place<Nfs>> => {
      const connection = await this.connectOnce(key, connect);
      this.twins.set(connection, () => this.connectOnce(`${key} twin`, connect));
      return new Place(connection, path, prefix);
    };
  }

  /** The same place through a second connection, which has nothing of the first one's cache. */
  async afresh(place: Place): Promise<Place> {
    const twin = this.twins.get(place.store);
    return twin ? place.through(await twin()) : place;
  }

  anywhere(operand: string): () => Promise<Place> {
    return isRemote(operand) ? this.remote(operand) : async (): Promise<Place> => Place.local(operand);
  }

  /** A failure of `work` is reported, and the run goes on. Says whether it worked. */
  async trying(subject: string, work: () => Promise<unknown>): Promise<boolean> {
    try {
      this.stop.signal.throwIfAborted();
      return (await work()) !== false;
    } catch (error) {
      if (this.stop.signal.aborted) return false;
      const { subject: path = subject } = error as { subject?: string };
      const [code, message] = [codeOf(error) ?? 'EIO', causeOf(error)];
      this.errors.push({ path, code, message });
      this.say(`${path}: ${message}`);
      if (HOPELESS.has(code)) this.stop.abort();
      return false;
    }
  }

  /** JSON leaves alone some characters that can steer a terminal. */
  printJson(value: unknown): void {
    const escaped = (character: string): string =>
      `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
    process.stdout.write(
      `${JSON.stringify(value, undefined, 2).replace(/[\x7f-\x9f\u2028\u2029]/g, escaped)}\n`,
    );
  }

  print(lines: readonly string[]): void {
    process.stdout.write(lines.map((line) => `${oneLine(line)}\n`).join(''));
  }

  /** Yields how many calls the servers answered. */
  async close(): Promise<number> {
    this.progress.end();
    let calls = 0;
    for (const outcome of await Promise.allSettled(this.connections.values())) {
      if (outcome.status === 'rejected') continue;
      // Each file's own close has told of lost data.
      await outcome.value.close().catch(() => {});
      calls += outcome.value.stats().calls;
    }
    return calls;
  }

  private connectOnce(key: string, connect: () => Promise<Nfs>): Promise<Nfs> {
    const connection = this.connections.get(key) ?? connect();
    this.connections.set(key, connection);
    return connection;
  }

  private say(line: string): void {
    this.progress.clear();
    process.stderr.write(`nfs41: ${oneLine(line)}\n`);
  }
}

/** Puts a failure down to `place`, where a step works on two. */
export function about<T>({ text }: Place, work: Promise<T>): Promise<T> {
  return work.catch((error: { subject?: string }) => {
    error.subject ??= text;
    throw error;
  });
}
