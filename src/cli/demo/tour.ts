// The work that the demo shows. Each step checks its own result.
import { randomBytes } from 'node:crypto';
import { mkdir, open, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Stage } from './stage.ts';

const MIB = 1024 * 1024;
const LARGE_MIB = 128;
const SMALL_FILES = 200;
const BLOCK_SIZE = 8192;
const BLOCKS = 8192;

export interface Tour {
  readonly stage: Stage;
  /** Two mounts of the export, which know of each other only through the server. */
  readonly first: string;
  readonly second: string;
  readonly signal: AbortSignal;
}

function check(holds: boolean, what: string): void {
  if (!holds) throw new Error(`${what}; please report this as a fault`);
}

async function step(
  title: string,
  work: () => Promise<void>,
  figure: (seconds: number) => string,
): Promise<void> {
  const start = performance.now();
  await work();
  console.log(`  ${title.padEnd(62)}${figure((performance.now() - start) / 1000).padStart(14)}`);
}

const rate =
  (amount: number, unit: string) =>
  (seconds: number): string =>
    `${Math.round(amount / seconds)} ${unit}/s`;
const duration = (seconds: number): string => `${seconds.toFixed(1)} s`;

async function largeFile({ first, second, signal }: Tour): Promise<void> {
  const piece = randomBytes(MIB);
  const numbered = (index: number): Buffer => {
    piece.writeUInt32LE(index);
    return piece;
  };
  const write = async (): Promise<void> => {
    const file = await open(join(first, 'large'), 'w');
    try {
      for (let index = 0; index < LARGE_MIB && !signal.aborted; index++)
        await file.writeFile(numbered(index));
    } finally {
      await file.close();
    }
    signal.throwIfAborted();
  };
  const read = async (): Promise<void> => {
    const file = await open(join(second, 'large'));
    const buffer = Buffer.alloc(MIB);
    try {
      for (let index = 0; index < LARGE_MIB; index++) {
        signal.throwIfAborted();
        await file.read(buffer);
        check(buffer.equals(numbered(index)), 'the large file came back changed');
      }
    } finally {
      await file.close();
    }
  };
  await step(`Write ${LARGE_MIB} MiB to stable storage`, write, rate(LARGE_MIB, 'MiB'));
  await step('Read it on the second mount, and compare', read, rate(LARGE_MIB, 'MiB'));
}

async function smallFiles({ first, signal }: Tour): Promise<void> {
  const directory = join(first, 'small');
  const create = async (): Promise<void> => {
    await mkdir(directory);
    for (let index = 0; index < SMALL_FILES; index++)
      await writeFile(join(directory, `${index}`), `${index}`, { signal });
  };
  const read = async (): Promise<void> => {
    const names = await readdir(directory);
    check(names.length === SMALL_FILES, 'a small file is missing');
    for (const name of names) {
      check(
        (await readFile(join(directory, name), { encoding: 'utf8', signal })) === name,
        'a small file came back changed',
      );
    }
  };
  await step(`Create ${SMALL_FILES} small files`, create, rate(SMALL_FILES, 'files'));
  await step('Read them back', read, rate(SMALL_FILES, 'files'));
}

async function initialize({ stage, first, signal }: Tour): Promise<void> {
  const path = join(first, 'tablespace');
  const size = (BLOCK_SIZE * BLOCKS) / MIB;
  const work = async (): Promise<void> => {
    await writeFile(path, '');
    signal.throwIfAborted();
    await stage.ctl('initialize', path, `--block-size=${BLOCK_SIZE}`, `--blocks=${BLOCKS}`, '--number-at=0');
    const file = await open(path);
    const { buffer } = await file
      .read(Buffer.alloc(8), 0, 8, (BLOCKS - 1) * BLOCK_SIZE)
      .finally(() => file.close());
    check(buffer.readUInt32LE() === BLOCKS - 1, 'the last block has the wrong number');
  };
  await step(`Have the server fill ${size} MiB with numbered blocks (INITIALIZE)`, work, duration);
}

async function crash({ stage, first, second, signal }: Tour): Promise<void> {
  const work = async (): Promise<void> => {
    // Another process holds the file: a child of this one would inherit it, and its exec would wait
    // for the very server that it is to become.
    const writer = stage.start('tee', [join(first, 'journal')]);
    writer.input.write('before, ');
    await writer.says(/before/);
    await stage.crashServer();
    signal.throwIfAborted();
    await stage.serve();
    writer.input.end('after');
    await writer.succeeded();
    check(
      (await readFile(join(second, 'journal'), 'utf8')) === 'before, after',
      'a write was lost in the crash',
    );
  };
  await step('Kill the server under an open file, restart it, lose nothing', work, duration);
}

export async function takeTour(tour: Tour): Promise<void> {
  for (const part of [largeFile, smallFiles, initialize, crash]) {
    tour.signal.throwIfAborted();
    await part(tour);
  }
}
