import { randomBytes } from 'node:crypto';
import { constants, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { inWorld } from '../../model/world.ts';

export const { O_RDONLY, O_RDWR, O_CREAT, O_DIRECT } = constants;
/** The mounts' rsize and wsize are two of these. */
export const UNIT = 4096;
export const SIZE = 24 * UNIT;
export const ALWAYS = { times: Infinity };
export const TIMEOUT = 2000;

/** Two mounts of three data servers, on a virtual clock. Only the RFCs' operations are sent, unless `settings` says otherwise. */
export function onCluster({ striping, settings, server, ...setup }, scenario) {
  const all = {
    ...setup,
    server: { striping: { dataServers: 3, stripeUnit: UNIT, ...striping }, ...server },
    settings: { extensions: false, delegations: false, timeout: TIMEOUT, ...settings },
  };
  return inWorld(all, async (world) => {
    const [a, b] = world.mounts;
    const { dataServers } = world.server;
    const calls = world.server.faults.record();
    const onDisk = (name = 'f') => readFileSync(join(world.directory, name));
    await scenario({
      ...world,
      a: a.kernel,
      b: b.kernel,
      client: a.client,
      dataServers,
      data: randomBytes(SIZE),
      onDisk,
      put: (data, name = 'f') => writeFileSync(join(world.directory, name), data),
      create: (flags = 0) => a.kernel.open('f', O_RDWR | O_CREAT | flags),
      fsync: ({ handle }) => a.fs.fsync(handle),
      count: (opName) => a.client.stats().operations[opName]?.count ?? 0,
      /** How many COMPOUNDs the metadata server has had with LAYOUTCOMMITs in them. */
      layoutCommits: () => calls.filter((names) => names.includes('LAYOUTCOMMIT')).length,
      /** By the metadata server, and then by each data server. */
      moved: (key) => [world.server, ...dataServers].map(({ work }) => work[key]),
      warnings: () => world.lines.filter((line) => / A: .*stands in/.test(line)),
      /** As a killed process does: its addresses refuse connections. It yields the way back. */
      async kill(dataServer) {
        for (const { address } of dataServer.endpoints) world.hosts.delete(address);
        await dataServer.stop({ loseUnstable: true });
        return async () => {
          await dataServer.start();
          for (const { address } of dataServer.endpoints) world.hosts.set(address, dataServer);
        };
      },
      /** After a power cut on every server, the disk and the other mount both have just these bytes. */
      async expectDurable(bytes) {
        for (const each of [...dataServers, world.server]) each.faults.clear();
        for (const each of dataServers) await each.restart({ loseUnstable: true });
        expect(onDisk().equals(bytes)).toBe(true);
        expect((await b.kernel.readFile('f')).equals(bytes)).toBe(true);
      },
    });
  });
}
