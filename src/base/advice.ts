/** The hints of draft-eisler-nfsv4-enterprise-apps-01 section 3.1, in the order of their bit numbers. */
export const HINTS = [
  'sequential_cache',
  'sequential_dontcache',
  'random',
  'prefetch',
  'prefetch_opportunistic',
  'intent_to_write',
  'recently_used',
] as const;

export type Hint = (typeof HINTS)[number];

/** A set of hints, as the first word of the draft's bitmap. 0 is no advice. */
export type Advice = number;

export function adviceOf(...hints: readonly Hint[]): Advice {
  return hints.reduce((advice, hint) => advice | (1 << HINTS.indexOf(hint)), 0);
}

export function hintsOf(advice: Advice): Hint[] {
  return HINTS.filter((_, bit) => advice & (1 << bit));
}

/** Set beside hints that the client worked out by itself. It is never sent. */
export const INFERRED: Advice = 1 << 30;
