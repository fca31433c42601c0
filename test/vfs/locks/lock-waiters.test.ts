import { constants, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { inWorld } from '../../model/world.ts';

const OWNERS = 5;
const step = fc.record({
  owner: fc.nat(OWNERS - 1),
  type: fc.constantFrom('read', 'write', 'write', 'unlock', 'unlock', 'signal'),
  ends: fc.tuple(fc.nat(5), fc.nat(5)),
});

/** Owners 0 to 2 are on one mount and the others on a second. Each may wait for several locks, as threads do. */
async function play(world, steps) {
  writeFileSync(join(world.directory, 'f'), '');
  const owners = [];
  for (let index = 0; index < OWNERS; index++) {
    const { kernel } = world.mounts[index < 3 ? 0 : 1];
    owners.push({ kernel, file: await kernel.open('f', constants.O_RDWR) });
  }
  const waiting = new Set();
  for (const { owner, type, ends } of steps) {
    const { kernel, file } = owners[owner];
    const [start, end] = ends.toSorted().map(BigInt);
    if (type === 'signal') [...waiting].find((each) => each.file === file)?.stop.abort();
    else {
      const wait = { kernel, file, lock: { type, start, end, pid: 1 }, stop: new AbortController() };
      waiting.add(wait);
      void kernel
        .lock(file, type, wait.stop.signal, start, end)
        .catch((error) => expect(error.code).toBe('EINTR'))
        .then(() => waiting.delete(wait));
    }
    await world.sleep(5000);
    for (const each of waiting)
      expect(await each.kernel.fs.getlk(each.file.handle, each.file.owner, each.lock)).toBeDefined();
  }
  for (const { stop } of waiting) stop.abort();
  await world.sleep(1000);
  expect(waiting.size).toBe(0);
}

test('whoever still waits for a lock has a lock in their way', async () => {
  const steps = fc.array(step, { maxLength: 40, size: 'max' });
  const property = fc.asyncProperty(steps, (chosen) => inWorld({}, (world) => play(world, chosen)));
  await fc.assert(property, { seed: 1, numRuns: 100 });
});
