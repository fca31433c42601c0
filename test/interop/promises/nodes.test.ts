// The daemon under each release of Node that people run, and the commands under those that are too old.
import { readlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { installNode } from '../../support/conda.js';
import { bin, drivers, mount, projectRoot, run, startGanesha, waitFor } from '../../support/index.js';

describe.each([20, 24, 26])('Node %i', (version) => {
  test('promise jobs run before the event loop waits again', async () => {
    const node = await installNode(version);
    const env = { ...node.env, NODE_OPTIONS: `--require "${projectRoot}/test/promises/late-jobs.cjs"` };
    const mounted = await mount(await startGanesha(), { env });
    expect(readlinkSync(`/proc/${mounted.pid}/exe`)).toBe(node.path);
    await mounted.run('for name in {1..30}; do mkdir $name; done');
    await mounted.unmount();
    // The daemon's line comes before its keeper's.
    const { callbacks, late } = JSON.parse((await mounted.exited).stdout.split('\n')[0]);
    expect(callbacks).toBeGreaterThan(30);
    expect(late).toBe(0);
  });

  test.each(drivers)('with driver=%s, neither Node nor V8 has a word to say', async (driver) => {
    const { env } = await installNode(version);
    const mounted = await mount(await startGanesha(), { env, options: `driver=${driver}` });
    await waitFor(() => mounted.log().includes('mounted'));
    expect((await mounted.run('echo data >f; cat f')).stdout).toBe('data\n');
    expect((await run([bin('nfs41ctl'), 'status', mounted.path], { env })).stderr).toBe('');
    await mounted.unmount();
    expect(mounted.log()).toMatch(/^nfs41-mount: mounted .*\nnfs41-mount: unmounted .*\n$/);
  });
});

// The other files run the table under the Node of the tests.
for (const version of [24, 26]) {
  describeBehaviour(
    `the behaviour table under Node ${version}`,
    async () => mount(await startGanesha(), { env: (await installNode(version)).env }),
    { lacks: lacksOf('ganesha', 'kernel', '4.2') },
  );
}

test.each(['12', '20.9'])('each command refuses Node %s in one line', async (version) => {
  const { env } = await installNode(version);
  const statuses = { 'nfs41-mount': 32, 'mount.nfs41': 32, nfs41ctl: 1, 'nfs41-serve': 1 };
  for (const [command, status] of Object.entries(statuses)) {
    expect(await run([bin(command), '--version'], { env, check: false })).toMatchObject({
      status,
      stdout: '',
      stderr: expect.stringMatching(
        `^nfs41\\S+: .* is Node ${version}\\.[\\d.]+; install Node 20.10 or later\n$`,
      ),
    });
  }
});
