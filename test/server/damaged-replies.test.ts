// The other direction: the whole client, from the file system down, is fed what a faulty server might send.
import { constants } from 'node:fs';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ErrnoError } from '../../src/base/errors.ts';
import { inWorld, LEASE } from '../model/world.ts';
import { damaged, damages, memoryGauge, search } from './damage.ts';

function work({ fs, kernel }, other) {
  const withFile = async (use) => {
    const file = await kernel.open('directory/file', constants.O_RDWR);
    await use(file).finally(() => kernel.close(file));
  };
  return [
    () => kernel.mkdir('directory'),
    () => kernel.writeFile('directory/file', Buffer.alloc(20_000, 1)),
    () => other.kernel.readFile('directory/file'),
    () => kernel.readFile('theirs'),
    () => withFile((file) => kernel.lock(file, 'write')),
    () => withFile((file) => kernel.setattr(file, { size: 5n })),
    () => withFile((file) => fs.listxattr(kernel.caller, file.node)),
    () => kernel.rename('directory/file', 'moved'),
    () => kernel.list(''),
    () => kernel.remove('unlink', 'moved'),
    async () => fs.statfs(kernel.caller, 1),
  ];
}

it('a damaged reply or callback ends in an errno at worst: no crash, no hang and no memory taken', async () => {
  let hits = 0;
  const property = fc.asyncProperty(fc.noBias(fc.nat(70)), damages, (skip, steps) =>
    inWorld({ client: { timeout: 2000 } }, async (world) => {
      const [mount, other] = world.mounts;
      await other.kernel.writeFile('theirs', Buffer.alloc(10_000, 2));
      const growth = memoryGauge();
      const trip = (passage) => {
        const { deliver, bytes } = passage;
        if (passage.from === 'client') return world.tripwires.push({ at: world.messages + 1, trip });
        hits++;
        return Object.assign(passage, { deliver: () => deliver(damaged(bytes, steps)) });
      };
      world.tripwires.push({ at: world.messages + 1 + skip, trip });
      for (const step of work(mount, other)) {
        await step().catch((error) => {
          if (!(error instanceof ErrnoError)) throw error;
        });
        expect(growth()).toBeLessThan(64);
      }
      world.tripwires.length = 0;
      await world.sleep(2 * LEASE);
      await other.kernel.writeFile('afterwards', Buffer.from('still works'));
      mount.kernel.forgetAllBut([]);
      await world.sleep(61_000);
      expect(String(await mount.kernel.readFile('afterwards'))).toBe('still works');
    }),
  );
  const parameters = search(40);
  await fc.assert(property, parameters);
  expect(hits).toBeGreaterThan(parameters.numRuns / 2);
});
