// That read-ahead and write-behind keep several links busy. The time is virtual, so the machine's load does not count.
import { expect, test } from 'vitest';
import { O_RDONLY, onCluster } from './cluster.ts';

const MIB = 1 << 20;
const MIB_PER_SECOND = 50;
const SIZE = 128 * MIB;

test.each([MIB, MIB / 16])(
  'with a stripe unit of %i, four links carry over 3.2 times what one can',
  (stripeUnit) => {
    const setup = {
      striping: { dataServers: 4, stripeUnit },
      settings: { rsize: MIB, wsize: MIB },
      cacheBytes: 64 * MIB,
    };
    return onCluster(setup, async ({ a, b, create, clock, sleep, dataServers }) => {
      for (const { faults } of dataServers) {
        let freeAt = 0;
        const limited = async ({ count, data }, run) => {
          const bytes = count ?? data[0].length;
          freeAt = Math.max(freeAt, clock.now()) + (bytes / MIB / MIB_PER_SECOND) * 1000;
          await sleep(freeAt - clock.now());
          return run();
        };
        for (const opName of ['READ', 'WRITE']) faults.intercept(opName, limited, { times: Infinity });
      }
      async function links(side, file, step) {
        const began = clock.now();
        for (let at = 0; at < SIZE; at += MIB) await step(file, at);
        await side.close(file);
        return SIZE / MIB / ((clock.now() - began) / 1000) / MIB_PER_SECOND;
      }
      const block = Buffer.alloc(MIB, 1);
      const writing = await links(a, await create(), (file, at) => a.write(file, at, block));
      const read = ({ handle, flags }, at) => b.fs.read(handle, BigInt(at), MIB, flags, () => {});
      const reading = await links(b, await b.open('f', O_RDONLY), read);
      expect(Math.min(writing, reading)).toBeGreaterThan(3.2);
    });
  },
);
