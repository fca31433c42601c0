// Which options a running mount can change.
import { resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { UsageError } from '../usage-error.ts';
import type { MountOptions } from './mount-options.ts';
import { faultOf, parseOptions, splitOptions } from './parse.ts';

type Field = keyof MountOptions;

const CHANGEABLE: ReadonlySet<Field> = new Set<Field>([
  ...(['readOnly', 'cacheSize', 'acregmin', 'acregmax', 'acdirmin', 'acdirmax'] as const),
  ...(['recovery', 'timeout', 'retransmissions', 'linger', 'retry', 'background'] as const),
  ...(['advice', 'adviceFile', 'logLevel', 'logFile', 'sloppy'] as const),
]);
const WITH_A_PATH = /^(logfile|advicefile|tls_(ca|cert|key))$/;

/** For a process that reads the options in another directory. */
export function withAbsolutePaths(text: string): string {
  const absolute = (name: string, value: string): string => {
    const path = resolve(value);
    return `${name}=${path.includes(',') ? `"${path}"` : path}`;
  };
  return splitOptions(text)
    .map(({ name, value, text: given }) => (WITH_A_PATH.test(name) && value ? absolute(name, value) : given))
    .join(',');
}

export function isRemount(text: string): boolean {
  return splitOptions(text).some((given) => given.text === 'remount');
}

/**
 * The options after a remount. mount(8) repeats those that the mount has, so an option that cannot change is
 * refused only if it differs from both what was typed and what is `inEffect`.
 */
export function remountedOptions(current: string, wanted: string, inEffect: readonly string[]): string {
  const given = splitOptions(wanted).filter(({ text }) => text !== 'remount');
  const before = parseOptions(current).options;
  const settled = parseOptions('').options;
  for (const each of splitOptions(inEffect.join(','))) faultOf(settled, each);
  const [refused, taken]: [string[], typeof given] = [[], []];
  for (const each of given) {
    const after = parseOptions(current).options;
    const fault = faultOf(after, each);
    const fields = Object.keys(after) as Field[];
    const changed = fields.filter((field) => !isDeepStrictEqual(after[field], before[field]));
    const fixed = changed.filter((field) => !CHANGEABLE.has(field));
    if (fixed.some((field) => !isDeepStrictEqual(after[field], settled[field]))) refused.push(each.text);
    // Also one that changes nothing by itself, since it may take back an earlier one.
    else if (fault || (fixed.length === 0 && (changed.length > 0 || taken.length > 0))) taken.push(each);
  }
  if (refused.length > 0) {
    throw new UsageError(
      `${refused.join(', ')} cannot change on a running mount, so nothing has changed`,
      'unmount and mount again',
    );
  }
  const kept = splitOptions(current).filter(({ name }) => !taken.some((each) => each.name === name));
  const text = [...kept, ...taken].map((each) => each.text).join(',');
  return isDeepStrictEqual(parseOptions(text).options, before) ? current : text;
}
