// Names and figures as text. A name can neither forge a line nor steer a terminal.
import { oneLine } from '../../base/byte-string.ts';

export const CLEAR_SCREEN = '\x1b[H\x1b[J';

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
/** What JSON leaves as it is, though it can act on a terminal or change the direction of the text. */
const UNSAFE = /[\x7f-\x9f\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

export function bytesText(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), UNITS.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${UNITS[power]}`;
}

export function jsonText(value: unknown, indent = 2): string {
  return `${JSON.stringify(value, undefined, indent).replace(UNSAFE, escaped)}\n`;
}

/** A name that could be taken for more or less than one word is written as a JSON string. */
export function wordText(name: string): string {
  return /^[^\s"\\[\p{Cc}\p{Bidi_Control}]+$/u.test(name) ? name : jsonText(name).trimEnd();
}

/** The first column is set to the left, and the others as `rest` says. Cells may hold a server's words. */
export function table(rows: readonly (readonly string[])[], rest: 'left' | 'right'): string {
  const cells = rows.map((row) => row.map(oneLine));
  const widthOf = (column: number): number => Math.max(...cells.map((row) => row[column]?.length ?? 0));
  const pad = (cell: string, column: number): string =>
    column === 0 || rest === 'left' ? cell.padEnd(widthOf(column)) : cell.padStart(widthOf(column));
  return cells.map((row) => `${row.map(pad).join('  ').trimEnd()}\n`).join('');
}
