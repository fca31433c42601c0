// ls, stat and df.
import type { BigIntStats } from 'node:fs';
import { type ByteString, textOf } from '../../base/byte-string.ts';
import type { Nfs } from '../../library/api.ts';
import type { Place } from './place.ts';
import { sizeText } from './progress.ts';
import type { Run } from './run.ts';

/** By the S_IFMT bits. */
const TYPES: Record<number, readonly [name: string, letter: string]> = {
  1: ['fifo', 'p'],
  2: ['character-device', 'c'],
  4: ['directory', 'd'],
  6: ['block-device', 'b'],
  8: ['file', '-'],
  10: ['symlink', 'l'],
  12: ['socket', 's'],
};
const NAMES_AT_ONCE = 1024;

interface Described {
  readonly name: string;
  readonly path: string;
  /** The path with %XX for each byte that needs it, so that any name can be given back in a URL. */
  readonly escapedPath: string;
  readonly type: string;
  readonly mode: string;
  readonly nlink: number;
  readonly uid: number;
  readonly gid: number;
  readonly size: number;
  readonly ino: string;
  readonly atime: string;
  readonly mtime: string;
  readonly ctime: string;
  readonly target?: string;
}

async function describe(place: Place, name: string, stats: BigIntStats): Promise<Described> {
  const time = (date: Date): string => date.toJSON() ?? 'invalid';
  const escaped = (byte: string): string =>
    `%${byte.charCodeAt(0).toString(16).padStart(2, '0').toUpperCase()}`;
  return {
    name,
    path: textOf(place.path),
    escapedPath: place.path.replace(/[^\w./~-]/g, escaped),
    type: TYPES[Number(stats.mode >> 12n)]?.[0] ?? 'unknown',
    mode: (stats.mode & 0o7777n).toString(8).padStart(4, '0'),
    nlink: Number(stats.nlink),
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    size: Number(stats.size),
    ino: `${stats.ino}`,
    atime: time(stats.atime),
    mtime: time(stats.mtime),
    ctime: time(stats.ctime),
    ...(stats.isSymbolicLink() && { target: await place.store.readlink(place.bytes) }),
  };
}

function modeText({ type, mode }: Described): string {
  const bits = Number.parseInt(mode, 8);
  const triples = [6, 3, 0].map((shift) => {
    const [may, special] = [bits >> shift, bits & (0o1000 << (shift / 3))];
    const execute = (special ? (shift === 0 ? 'Tt' : 'Ss') : '-x')[may & 1];
    return `${may & 4 ? 'r' : '-'}${may & 2 ? 'w' : '-'}${execute}`;
  });
  return `${Object.values(TYPES).find(([name]) => name === type)?.[1] ?? '?'}${triples.join('')}`;
}

/** The first column is aligned left, the last not at all, and the others right. */
function columns(rows: readonly (readonly string[])[]): string[] {
  const widths = (rows[0] ?? []).map((_, at) =>
    rows.reduce((most, row) => Math.max(most, row[at]?.length ?? 0), 0),
  );
  const padded = (cell: string, at: number): string =>
    at === widths.length - 1 ? cell : cell[at === 0 ? 'padEnd' : 'padStart'](widths[at] ?? 0);
  return rows.map((row) => row.map(padded).join(' '));
}

function longRow(each: Described): string[] {
  const { nlink, uid, gid, size, mtime, name, target } = each;
  const date = new Date(mtime);
  const local = new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toJSON() ?? mtime;
  const shown = target === undefined ? name : `${name} -> ${target}`;
  return [
    modeText(each),
    ...[nlink, uid, gid, size].map(String),
    local.slice(0, 16).replace('T', ' '),
    shown,
  ];
}

/** Checks every operand first, and then works on one after another. */
export async function eachRemote(
  run: Run,
  operands: readonly string[],
  work: (place: Place<Nfs>, operand: string) => Promise<unknown>,
): Promise<void> {
  for (const [operand, reach] of operands.map((each) => [each, run.remote(each)] as const))
    await run.trying(operand, async () => work(await reach(), operand));
}

export async function ls(run: Run, operands: readonly string[]): Promise<void> {
  const { long, all, directory, reverse, recursive, json } = run.flags;
  const everything: Described[][] = [];
  const show = (rows: Described[]): unknown =>
    json
      ? everything.push(rows)
      : run.print(long ? columns(rows.map(longRow)) : rows.map(({ name }) => name));
  let headings = 0;

  const list = async (place: Place<Nfs>): Promise<void> => {
    const { store, bytes } = place;
    const entries = (await store.readdir(bytes, { withFileTypes: true, encoding: 'buffer' }))
      .map((entry) => ({ name: entry.name.toString('latin1') as ByteString, below: entry.isDirectory() }))
      .filter(({ name }) => all || !name.startsWith('.'));
    if (reverse) entries.reverse();
    if (!json && (recursive || operands.length > 1))
      run.print([...(headings++ ? [''] : []), `${place.text}:`]);
    if (long || json) show(await describeAll(run, place, entries));
    else run.print(entries.map(({ name }) => textOf(name)));
    for (const { name, below } of recursive ? entries : [])
      if (below) await run.trying(place.child(name).text, () => list(place.child(name)));
  };

  await eachRemote(run, operands, async (place, operand) => {
    const own = await place.store.lstat(place.bytes, { bigint: true });
    const followed = own.isSymbolicLink() && !long && !directory ? await place.find('stat') : own;
    if (followed?.isDirectory() && !directory) await list(place);
    else show([await describe(place, json ? textOf(place.name) : operand, own)]);
  });
  if (json) run.printJson(everything.flat());
}

async function describeAll(
  run: Run,
  place: Place,
  entries: readonly { name: ByteString }[],
): Promise<Described[]> {
  const rows: Described[] = [];
  for (let at = 0; at < entries.length; at += NAMES_AT_ONCE) {
    const some = entries.slice(at, at + NAMES_AT_ONCE).map(async ({ name }) => {
      const child = place.child(name);
      let row: Described | undefined;
      await run.trying(child.text, async () => {
        const stats = await child.find('lstat');
        row = stats && (await describe(child, textOf(name), stats));
      });
      return row ?? [];
    });
    rows.push(...(await Promise.all(some)).flat());
  }
  return rows;
}

export async function stat(run: Run, operands: readonly string[]): Promise<void> {
  const rows: Described[] = [];
  await eachRemote(run, operands, async (place) => {
    const stats = await place.store[run.flags.dereference ? 'stat' : 'lstat'](place.bytes, { bigint: true });
    rows.push(await describe(place, textOf(place.name), stats));
  });
  if (run.flags.json) return run.printJson(rows);
  const blocks = rows.map(({ name: _name, escapedPath: _escaped, ...shown }) =>
    columns(Object.entries(shown).map(([key, value]) => [`${key}:`, `${value}`])),
  );
  run.print(blocks.flatMap((lines, index) => (index === 0 ? lines : ['', ...lines])));
}

export async function df(run: Run, operands: readonly string[]): Promise<void> {
  const rows: {
    source: string;
    size: number;
    used: number;
    available: number;
    files: number;
    filesFree: number;
  }[] = [];
  await eachRemote(run, operands, async ({ store, bytes }, source) => {
    const { bsize, blocks, bfree, bavail, files, ffree } = await store.statfs(bytes);
    const [size, used, available] = [blocks * bsize, (blocks - bfree) * bsize, bavail * bsize];
    rows.push({ source, size, used, available, files, filesFree: ffree });
  });
  if (run.flags.json) return run.printJson(rows);
  const { humanReadable } = run.flags;
  const amount = (bytes: number): string => (humanReadable ? sizeText(bytes) : `${Math.ceil(bytes / 1024)}`);
  const lines = rows.map(({ source, size, used, available }) => {
    const share = used + available > 0 ? `${Math.ceil((100 * used) / (used + available))}%` : '-';
    return [source, ...[size, used, available].map(amount), share.padStart(4)];
  });
  const head = ['Filesystem', humanReadable ? 'Size' : '1K-blocks', 'Used', 'Available', 'Use%'];
  if (lines.length > 0) run.print(columns([head, ...lines]));
}
