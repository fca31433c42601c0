import { expect, test } from 'vitest';
import { startTrace, watchingCases } from '../../cli/ctl/watch/cases.ts';
import { mount, startGanesha } from '../../support/index.js';

watchingCases(startGanesha);

test('under fuse-native a line has all but the process, and a first look at the server finds no error', async () => {
  const mounted = await mount(await startGanesha(), { options: 'driver=fuse-native' });
  await mounted.ctl('status');
  const { operations } = JSON.parse(await mounted.ctl('stats', '--json'));
  expect(Object.keys(operations).filter((name) => operations[name].errors > 0)).toEqual([]);
  const tracing = await startTrace(mounted);
  await mounted.run('mkdir directory; echo data > directory/file');
  const { lines } = await tracing.end();
  expect(lines.find(({ call }) => call === 'write')).toMatchObject({
    pid: 0,
    path: 'directory/file',
    size: 5,
  });
  expect(lines.find(({ call }) => call === 'mkdir').rpcs.at(-1).operations).toContain('CREATE');
});
