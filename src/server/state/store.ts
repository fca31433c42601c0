// The little that the server keeps across a restart, outside the export.
import {
  closeSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { tryLock } from '../../sys/process/daemon-calls.ts';

const FORMAT = 1;
const SUFFIX = '.json';

/** Named records. A write is whole and stable when it returns. */
export interface Store {
  names(): string[];
  /** `isValid` checks the shape, since a person or a failing disk may have changed it. */
  read<T>(name: string, isValid: (record: Partial<T>) => boolean): T | undefined;
  write(name: string, record: object): void;
  remove(name: string): void;
  close(): void;
}

export function memoryStore(): Store {
  const records = new Map<string, string>();
  return {
    names: (): string[] => [...records.keys()],
    read: <T>(name: string): T | undefined => JSON.parse(records.get(name) ?? 'null') ?? undefined,
    write: (name: string, record: object): void => void records.set(name, JSON.stringify(record)),
    remove: (name: string): void => void records.delete(name),
    close: (): void => {},
  };
}

function claim(directory: string): number {
  let descriptor: number;
  try {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    descriptor = openSync(directory, 'r');
    if (tryLock(descriptor)) return descriptor;
  } catch (error) {
    const cause = `cannot keep state in ${directory} (${messageOf(error)})`;
    throw new RemedyError('EACCES', cause, 'name a writable directory with --state');
  }
  closeSync(descriptor);
  throw new RemedyError('EBUSY', `another server keeps its state in ${directory}`, 'stop it first');
}

export function directoryStore(directory: string): Store {
  const descriptor = claim(directory);
  const pathOf = (name: string): string => join(directory, name + SUFFIX);
  return {
    names: (): string[] =>
      (existsSync(directory) ? readdirSync(directory) : [])
        .filter((name) => name.endsWith(SUFFIX))
        .map((name) => name.slice(0, -SUFFIX.length)),
    read<T>(name: string, isValid: (record: Partial<T>) => boolean): T | undefined {
      if (!existsSync(pathOf(name))) return undefined;
      let problem = 'is damaged';
      try {
        const record = JSON.parse(readFileSync(pathOf(name), 'utf8'));
        if (record.format === FORMAT && isValid(record)) return record;
        if (record.format > FORMAT) problem = `has format ${Number(record.format)}, from a newer version`;
      } catch (error) {
        if (!(error instanceof SyntaxError || error instanceof TypeError)) problem = 'cannot be read';
      }
      throw new RemedyError(
        'EINVAL',
        `the state file ${pathOf(name)} ${problem}`,
        'restore it, or remove it and mount the clients again',
      );
    },
    write(name: string, record: object): void {
      try {
        const pending = join(directory, 'pending');
        writeFileSync(pending, JSON.stringify({ format: FORMAT, ...record }), { mode: 0o600, flush: true });
        renameSync(pending, pathOf(name));
        fsyncSync(descriptor);
      } catch (error) {
        // Not an errno, which a client would take to be about its own file.
        throw new Error(`cannot write the state in ${directory} (${messageOf(error)}); check that directory`);
      }
    },
    remove: (name: string): void => rmSync(pathOf(name), { force: true }),
    close: (): void => closeSync(descriptor),
  };
}
