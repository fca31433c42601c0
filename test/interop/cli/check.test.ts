import { expect, test } from 'vitest';
import { reportOn } from '../../cli/check/running.ts';
import { ownerDomain } from '../../support/ganesha.js';
import { startGanesha } from '../../support/index.js';

test("check passes on Ganesha, and advises what its export's settings need", async () => {
  const server = await startGanesha({ secure: true, namedOwners: true, minorVersions: [1] });
  const report = await reportOn(server, ['--write']);
  expect(report).toMatchObject({
    failures: [],
    status: 0,
    advised: ['vers=4.1', 'resvport', `domain=${ownerDomain}`],
  });
  expect(report.row('flavours').facts).toEqual({ offered: ['sys'], inUse: 'sys' });
  expect((await server.run('ls -A')).stdout).toBe('');

  const atRoot = await reportOn({ ...server, source: `${server.host}:/` });
  expect([atRoot.failures, atRoot.row('limits').facts.fileSize]).toEqual([[], '512']);
});
