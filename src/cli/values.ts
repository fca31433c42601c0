// Numbers and words as people type them. `what` names the place, as in "port=x".
import { byteCountOf } from '../base/byte-count.ts';
import { UsageError } from './usage-error.ts';

export function parseInteger(what: string, text: string, least: number, most: number): number {
  const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
  if (value >= least && value <= most) return value;
  throw new UsageError(`${what} is not valid`, `give a whole number from ${least} to ${most}`);
}

const UNITS = 'kmgt';

/** Bytes, as 4096, 4k, 4K, 4KB or 4KiB. Every unit is a power of 1024. */
export function parseSize(what: string, text: string, least: number, most: number): number {
  const value = Number(byteCountOf(text));
  if (value >= least && value <= most) return value;
  throw new UsageError(`${what} is not valid`, `give a size from ${sizeText(least)} to ${sizeText(most)}`);
}

function sizeText(bytes: number): string {
  const power = [4, 3, 2, 1].find((candidate) => bytes > 0 && bytes % 1024 ** candidate === 0);
  return power === undefined
    ? `${bytes}`
    : `${bytes / 1024 ** power}${UNITS.charAt(power - 1).toUpperCase()}`;
}

export function parseChoice<const T extends string>(what: string, text: string, choices: readonly T[]): T {
  const choice = choices.find((candidate) => candidate === text.toLowerCase());
  if (choice !== undefined) return choice;
  throw new UsageError(`${what} is not valid`, `use one of ${choices.join(', ')}`);
}
