// The quirks that a seed's server has: none, a personality's, or any few.
import fc from 'fast-check';
import { PERSONALITIES, QUIRKS } from '../../src/server/quirks/catalogue.ts';

/** The model works in the root, which this one makes read-only. */
const DRAWN = Object.keys(QUIRKS).filter((name) => name !== 'pseudo-root');

/** Under some mixtures no client could keep its promises. */
function survivable(drawn) {
  const quirks = new Set(drawn);
  // Locks and data under a write delegation are only on the client, and would go with it.
  if (quirks.has('drops-delegations')) quirks.add('read-delegations-only');
  // Without file IDs, nothing says that two handles are one file.
  if (quirks.has('required-attributes')) quirks.delete('several-handles');
  return [...quirks];
}

export const anyQuirks = fc
  .noBias(
    fc.oneof(
      { weight: 2, arbitrary: fc.constant([]) },
      { weight: 1, arbitrary: fc.constantFrom(...Object.values(PERSONALITIES)) },
      { weight: 3, arbitrary: fc.subarray(DRAWN, { maxLength: 10 }) },
    ),
  )
  .map(survivable);
