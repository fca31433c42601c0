// One file's advice: what was given for its ranges, over what it inherits from the mount or a rule.
import { type Advice, INFERRED } from '../base/advice.ts';
import { AdviceMap, ANY_PREFETCH, SEQUENTIAL_CACHE } from './advice-map.ts';
import type { Inherited } from './cached-file.ts';

/** Marks a range where `none` has taken back the mount's advice. It is never sent. */
const TAKEN_BACK = 1 << 29;
/** A transfer of this size is part of a stream, unless the pattern says otherwise. */
const LARGE_TRANSFER = 256 * 1024;

export const NOTHING_INHERITED: Inherited = { advice: 0, byRule: false };

/** What to store for advice that is given. `none` leaves a rule in force, but not the mount's advice. */
export function asGiven(advice: Advice, inherited: Inherited): Advice {
  return advice === 0 && inherited.advice !== 0 && !inherited.byRule ? TAKEN_BACK : advice;
}

export function inForce(given: AdviceMap, { advice, byRule }: Inherited): AdviceMap {
  if (given === AdviceMap.NONE && advice === 0) return given;
  return given.mapped((own) => {
    const hints = own & ~TAKEN_BACK;
    const overrides = (hints & ~ANY_PREFETCH) !== 0 || (own & TAKEN_BACK && !byRule);
    if (overrides) return hints;
    return hints === 0 ? advice : hints | (advice & ~ANY_PREFETCH);
  });
}

/** What a READ or WRITE carries: the hints that were given, or else what its pattern shows. */
export function carried(given: Advice, inferred: Advice, bufferedBytes = 0): Advice {
  if (given !== 0) return given;
  const advice = inferred || (bufferedBytes >= LARGE_TRANSFER ? SEQUENTIAL_CACHE : 0);
  return advice && advice | INFERRED;
}
