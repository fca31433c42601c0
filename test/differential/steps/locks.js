// Steps that take, test and release locks. None waits, so the local disk gives the one right answer.
import { suits } from '../shared-file.js';

const someRange = (random) => (random.chance(0.3) ? [0, 0] : [random.below(20), random.below(10)]);
const someOwner = (random) => random.pick(['process', 'description']);

export const lockSteps = {
  async lock({ file, actor, random }) {
    const descriptor = await file.anyDescriptor(actor, 'any', random);
    const type = random.pick(['read', 'write'].filter((need) => suits(descriptor, need)));
    await file.lock(descriptor, type, ...someRange(random), someOwner(random));
  },

  async unlock({ file, random }) {
    const descriptor = random.pick(file.descriptors);
    if (descriptor) await file.lock(descriptor, 'unlock', ...someRange(random), someOwner(random));
  },

  async testLock({ file, actor, random }) {
    if (file.usesFlock) return;
    const descriptor = await file.anyDescriptor(actor, 'any', random);
    await file.both(
      descriptor,
      'isLocked',
      someOwner(random),
      random.pick(['read', 'write']),
      ...someRange(random),
    );
  },
};
