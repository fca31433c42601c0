// Runs one seed: its steps, and then the comparison of the server's disk with the local one.
import { cleanUp, run } from '../support/index.js';
import { Comparison } from './comparison.js';
import { choices } from './random.js';
import { SHARED_FILES, startRig } from './rig.js';
import { SharedFile } from './shared-file.js';
import { dataSteps } from './steps/data.js';
import { lockSteps } from './steps/locks.js';
import { nameSteps } from './steps/names.js';
import { outageSteps } from './steps/outages.js';
import { refusalSteps } from './steps/refusals.js';

const STEPS = { ...dataSteps, ...lockSteps, ...nameSteps, ...outageSteps, ...refusalSteps };
const WEIGHTS = {
  ...{ read: 40, load: 16, peek: 16, measure: 8, seekData: 4, stream: 12, copy: 12, expiry: 4 },
  ...{ overwrite: 20, append: 16, flaggedWrite: 8, aioWrite: 8, blindWrite: 4, stripes: 2, store: 16 },
  ...{ ftruncate: 8, truncate: 4, openTruncating: 4, fallocate: 8, replace: 2, finish: 12, sync: 4 },
  ...{ lock: 12, unlock: 12, testLock: 6, names: 24, visit: 4 },
  ...{ refusedOverwrites: 8, refusedAppends: 6, cut: 6, lostWrites: 3, restart: 1 },
};
/** None of these weakens a promise. */
const MOUNT_OPTIONS = [
  '',
  '',
  '',
  'nodeleg',
  'nodeleg,cachesize=8M',
  'noextensions',
  'rsize=64k,wsize=64k',
  'actimeo=1',
];
const SHOWN_LINES = 60;

export const ALL_STEPS = Array.from({ length: 300 }, (_, index) => index + 1);
export const KINDS = Object.keys(WEIGHTS);

const INVENTORY = `find . -mindepth 1 -printf '%p %M %U:%G' \\( -type d -printf '\\n' -o -printf ' %n %s %l\\n' \\) | sort
  find . -type f -exec sha1sum {} + | sort -k 2`;

async function compareDisks({ server, twin }) {
  const [got, right] = await Promise.all(
    [server.directory, twin].map(async (cwd) => (await run(INVENTORY, { cwd })).stdout.split('\n')),
  );
  const only = (these, those) => these.filter((line) => !those.includes(line)).join('\n');
  if (got.join() !== right.join())
    throw new Error(
      `in the end only the server has\n${only(got, right)}\nand only the local disk has\n${only(right, got)}`,
    );
}

async function play(rig, compare, seed, steps, without) {
  const files = SHARED_FILES.map((name, index) => new SharedFile(rig, compare, name, index === 0));
  for (const number of steps) {
    const random = choices(seed, number);
    // Most steps stay with the file, mount and user of those around them, so that cached state builds up.
    const scene = random.chance(0.75) ? choices(seed, 'scene', Math.floor(number / 6)) : random;
    const [file, actor] = [scene.pick(files), scene.pick(scene.pick(rig.sides).actors)];
    const kind = random.weighted(WEIGHTS);
    Object.assign(compare, { step: number, subject: file.name });
    if (!without.includes(kind)) await STEPS[kind]({ rig, compare, files, file, actor, random });
  }
  for (const file of files) {
    compare.subject = file.name;
    for (const descriptor of [...file.descriptors]) await file.close(descriptor);
  }
  compare.subject = '';
  for (const { interference, mounted } of rig.sides) {
    interference.onMessage = undefined;
    await mounted.unmount();
  }
  await compareDisks(rig);
}

/**
 * Gives the number of calls, or throws a report whose `cause` is the failure itself. `steps` are the numbers of
 * those to run, `without` names kinds to leave out, `trace` gets each line, and `makeProgram`
 * gives another mount command. It ends by stopping all that the harness has started.
 */
export async function checkSeed(
  startServer,
  seed,
  { steps = ALL_STEPS, without = [], trace, makeProgram } = {},
) {
  const random = choices(seed);
  const options = [random.pick(MOUNT_OPTIONS), random.pick(MOUNT_OPTIONS)];
  const compare = new Comparison(trace);
  try {
    const rig = await startRig(startServer, options, makeProgram?.());
    await play(rig, compare, seed, steps, without).catch((cause) => {
      const logs = rig.sides.map(
        ({ name, mounted }, index) =>
          `${name} (-o ${options[index] || 'defaults'}) logged:\n${mounted.log().split('\n').slice(-6).join('\n')}`,
      );
      const report = [
        `seed ${seed} fails at step ${compare.step}: ${cause.message}`,
        compare.history(SHOWN_LINES),
        ...logs,
      ];
      throw Object.assign(new Error(report.join('\n'), { cause }), { step: compare.step });
    });
    return compare.calls;
  } finally {
    await cleanUp();
  }
}
