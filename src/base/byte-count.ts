const UNITS = 'kmgtp';

/** Reads 4096, 4k, 4K, 4KB or 4KiB, where every unit is a power of 1024. `undefined` for anything else. */
export function byteCountOf(text: string): bigint | undefined {
  const [, digits, unit] = /^(\d{1,30})(?:([kmgtp])(?:i?b)?|b)?$/.exec(text.toLowerCase()) ?? [];
  if (digits === undefined) return undefined;
  return BigInt(digits) << BigInt(unit === undefined ? 0 : 10 * (UNITS.indexOf(unit) + 1));
}
