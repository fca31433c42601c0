// One seed gives one set-up and one list of steps. A failure shrinks, and names the seed.
import fc from 'fast-check';
import { layoutStrikes, losses, strikes } from './faults.ts';
import { Model, OPEN_FLAGS, PATHS } from './model.ts';
import { anyQuirks } from './quirks.ts';
import { inWorld } from './world.ts';

// Without bias, which would favour the smallest and largest of each.
const among = (...values) => fc.noBias(fc.constantFrom(...values));
const upTo = (max, min = 0) => fc.noBias(fc.integer({ min, max }));
const [side, path, choice, offset] = [upTo(1), among(...PATHS), upTo(9999), upTo(30_000)];
const data = { offset, length: upTo(24_000, 1), append: fc.boolean() };

const STEPS = {
  open: [8, { side, path, flags: among(...OPEN_FLAGS) }],
  close: [3, { choice }],
  fsync: [1, { choice }],
  read: [5, { choice }],
  write: [8, { choice, ...data }],
  truncate: [1, { choice, offset }],
  touch: [1, { choice, offset }],
  cat: [5, { side, path }],
  put: [5, { side, path, ...data }],
  watch: [2, { side, path, ...data }],
  lock: [4, { choice }],
  mkdir: [3, { side }],
  rmdir: [1, { side }],
  unlink: [2, { side, path }],
  rename: [3, { side, path, other: path }],
  link: [1, { side, path, other: path }],
  list: [1, { side }],
  crowd: [1, { choice }],
  forget: [1, { side }],
  wait: [2, { time: among(1, 200, 4000, 7000, 70_000) }],
  strike: [
    9,
    { fault: among('cut', 'cut', 'kill', 'kill', ...Object.keys(strikes)), after: upTo(14, 1), choice },
  ],
  layoutStrike: [6, { fault: among(...Object.keys(layoutStrikes)), after: upTo(14, 1), choice }],
  partition: [1, { side, choice }],
  lose: [1, { loss: among(...Object.keys(losses)) }],
};

const step = fc.noBias(
  fc.oneof(
    ...Object.entries(STEPS).map(([kind, [weight, fields]]) => ({
      weight,
      arbitrary: fc.record({ kind: fc.constant(kind), ...fields }, { noNullPrototype: true }),
    })),
  ),
);

/** Units below and at the size of a call, so that calls span stripes. */
const anyStriping = fc.record({
  dataServers: among(1, 2, 3),
  stripeUnit: among(4096, 8192, 6400),
  sparse: among(false, true),
  sparseHandles: among('each', 'one', 'none'),
  commitThroughMds: among(false, false, true),
  returnOnClose: among(false, true),
});

const setupWith = (quirks, striping) =>
  fc.record({
    seed: fc.noShrink(fc.nat()),
    mortal: among(true, true, false),
    connections: among(1, 1, 2),
    cacheBytes: among(1 << 20, 1 << 17),
    server: fc.record({
      delegations: among(false, true, true),
      persist: among(false, false, true),
      quirks,
      striping,
    }),
    client: fc.record({
      minorVersion: among(undefined, 1),
      backchannel: among('shared', 'dedicated'),
      slots: among(8, 2),
    }),
    // With `all`, a name may stay missing for a while, which the model would have to guess at.
    settings: fc.constant({ lookupCache: 'positive' }),
  });

/** So that few steps find nothing to work on. */
const PRELUDE = [
  { kind: 'mkdir', side: 0 },
  { kind: 'open', side: 0, path: 'a', flags: OPEN_FLAGS[2] },
  { kind: 'open', side: 1, path: 'd/a', flags: OPEN_FLAGS[2] },
];

const propertyWith = (quirks, striping) =>
  fc.asyncProperty(
    setupWith(quirks, striping),
    fc.noBias(fc.array(step, { maxLength: 60, size: 'max' })),
    (chosen, steps) =>
      inWorld(chosen, (world) => new Model(world, chosen.server.quirks).run([...PRELUDE, ...steps])),
  );

export async function checkSeed(seed, { shrink = true, plainServer = false } = {}) {
  // Every third seed's server hands out layouts.
  const striping = seed % 3 === 0 ? anyStriping : fc.constant(undefined);
  const property = propertyWith(plainServer ? fc.constant([]) : anyQuirks, striping);
  const outcome = await fc.check(property, { seed, numRuns: 1, endOnFailure: !shrink });
  if (!outcome.failed) return;
  const [chosen, steps] = outcome.counterexample;
  const story = [chosen, ...steps].map((each) => `  ${JSON.stringify(each)}`).join('\n');
  throw new Error(
    `seed ${seed} fails; run it again with: npm run soak -- --from ${seed} --seeds 1\n${story}\n${outcome.errorInstance?.stack}\n${outcome.errorInstance?.message}`,
  );
}
