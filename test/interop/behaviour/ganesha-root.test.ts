import { expect, test } from 'vitest';
import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { describeCloseToOpen, describeLocksBetweenMounts } from '../../behaviour/two-mounts.js';
import { mount, startGanesha } from '../../support/index.js';

/** Its root is a pseudo file system with limits of its own, above the export. */
async function startAtRoot() {
  const server = await startGanesha();
  return { ...server, source: `${server.host}:/`, below: 'export' };
}

describeBehaviour('Ganesha mounted at /', async () => mount(await startAtRoot()), {
  lacks: lacksOf('ganesha', 'kernel', '4.2'),
});
describeCloseToOpen('two mounts of Ganesha at /', startAtRoot, { entries: 500 });
describeLocksBetweenMounts('locks on Ganesha at /', startAtRoot, { times: 50 });

test('cp and fallocate work below the pseudo root, and status shows both file systems', async () => {
  const server = await startAtRoot();
  const mounted = await mount(server);
  await mounted.run('ls -l ..; head -c 300000 /dev/urandom >a; cp a b; cmp a b; fallocate -l 1M c');
  expect((await server.run('stat -c %s b c')).stdout).toBe('300000\n1048576\n');
  const { fileSystems } = JSON.parse(await mounted.ctl('status', '--json'));
  expect(fileSystems.map(({ path }) => path)).toEqual(['.', 'export']);
  expect(await mounted.ctl('status')).toMatch(/file system +\. .*files to 512 B[\s\S]*file system +export/);
});
