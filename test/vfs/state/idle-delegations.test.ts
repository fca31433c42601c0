import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { O_RDONLY, on } from '../other-servers/setting.ts';

test(
  'a delegation that only a ticket can return goes back once it is idle',
  on({ delegations: true }, async ({ a, mounts, server, path, sleep }) => {
    Object.defineProperty(mounts[0].client, 'releasesNeedTicket', { value: true });
    for (const name of ['open', 'busy']) writeFileSync(path(name), name);
    await a.readFile('f');
    await a.open('open', O_RDONLY);
    for (let round = 0; round < 6; round++) {
      await a.readFile('busy');
      if (round === 1) expect(server.state().delegations).toBe(3);
      await sleep(20_000);
    }
    expect(server.state().delegations).toBe(2);
  }),
);
