// Advice as people write it.
import { type Advice, adviceOf, HINTS, type Hint } from './advice.ts';
import { RemedyError } from './errors.ts';

const CONTRADICTIONS: readonly (readonly [Hint, Hint])[] = [
  ['sequential_cache', 'sequential_dontcache'],
  ['sequential_cache', 'random'],
  ['sequential_dontcache', 'random'],
  ['sequential_dontcache', 'recently_used'],
  ['prefetch', 'prefetch_opportunistic'],
];

/** Hints in any letter case, separated by `+` or `,`. Throws a RemedyError with EINVAL. */
export function parseAdvice(text: string): Advice {
  const hints = text.split(/[+,]/).map((word) => {
    const hint = HINTS.find((candidate) => candidate === word.trim().toLowerCase());
    if (hint === undefined)
      throw new RemedyError('EINVAL', `"${word}" is not a hint`, `use ${HINTS.join(', ')}`);
    return hint;
  });
  const clash = CONTRADICTIONS.find((pair) => pair.every((hint) => hints.includes(hint)));
  if (clash !== undefined) {
    throw new RemedyError(
      'EINVAL',
      `the hints ${clash.join(' and ')} contradict each other`,
      'give one of them',
    );
  }
  return adviceOf(...hints);
}
