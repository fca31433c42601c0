// Faults that no program may notice on a hard mount.
import { waitFor } from '../../support/index.js';
import { forgetting } from '../interference.js';
import { dataSteps } from './data.js';

/** Has `strike` decide on the fate of a call or reply that is soon to come. */
function soon({ interference }, random, strike) {
  let left = random.below(8);
  interference.onMessage = () => {
    if (left-- > 0) return undefined;
    interference.onMessage = undefined;
    return strike();
  };
}

async function someWrites(step) {
  for (let left = 3; left > 0; left--)
    await dataSteps[step.random.pick(['overwrite', 'append', 'aioWrite', 'store'])](step);
}

export const outageSteps = {
  cut({ actor: { side }, random, compare }) {
    soon(side, random, () => {
      compare.note(`the connection of ${side.name} is cut`);
      return 'cut';
    });
  },

  async lostWrites(step) {
    const {
      actor: { side },
      file,
      random,
      compare,
    } = step;
    let left = 1 + random.below(4);
    compare.note(`the server forgets up to ${left} unstable WRITEs of ${side.name}`);
    side.interference.rules = [forgetting(() => left-- > 0)];
    await someWrites(step);
    await dataSteps.read(step);
    await file.publish(side, random);
    side.interference.rules = [];
  },

  /** It strikes amid writes. A change of names is spared, since its outcome would be unknown (docs/faults.md). */
  async restart(step) {
    const {
      actor: { side },
      rig,
      random,
      compare,
    } = step;
    let restarting;
    const restart = () => {
      compare.note('the server restarts');
      for (const { proxy } of rig.sides) proxy.reset();
      restarting = rig.server.restart();
      return 'cut';
    };
    soon(side, random, restart);
    try {
      await someWrites(step);
    } finally {
      side.interference.onMessage = undefined;
      if (!restarting) restart();
      await restarting;
    }
    // A client that misses one grace period may not reclaim in the next (RFC 8881 section 8.4.3).
    await waitFor(() => rig.sides.every(({ proxy }) => proxy.count('RECLAIM_COMPLETE') > 0), {
      what: 'both mounts to recover',
    });
  },
};
