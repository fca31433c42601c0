import { expect, test } from 'vitest';
import { restartWithLock, roundsThroughCuts } from '../../faults/scenarios.ts';
import { mount, startKnfsd, startProxy, waitFor } from '../../support/index.js';

test('2,000 rounds of changes happen once through cuts and SIGALRM, and leave no state', async () => {
  const server = await startKnfsd();
  await roundsThroughCuts(server, { rounds: 2000, alarms: true });
  expect((await server.run('ls /proc/fs/nfsd/clients')).stdout).toBe('');
});

test.for(['shared', 'dedicated'])(
  'a %s backchannel brings recalls after a cut and after tune',
  async (backchannel) => {
    const server = await startKnfsd();
    await server.run('echo old > first; echo old > second');
    const proxy = await startProxy(server);
    const mounted = await mount(proxy, { options: `backchannel=${backchannel},nconnect=2` });
    const recallIsHonoured = async (name: string) => {
      await waitFor(async () => {
        await mounted.run(['cat', name]);
        return (await server.states()).includes('type: deleg');
      });
      proxy.reset();
      await server.run(`echo new > ${name}`);
      expect([proxy.count('CB_RECALL') > 0, proxy.count('DELEGRETURN')]).toEqual([true, 1]);
      expect((await mounted.run(`cat ${name}; rm ${name}`)).stdout).toBe('new\n');
    };
    proxy.cut();
    await recallIsHonoured('first');
    await mounted.ctl('tune', '--slots', '4');
    await recallIsHonoured('second');
    await mounted.unmount();
  },
);

test('a lock is kept through a restart, and creates wait out the grace period', async () => {
  const server = await startKnfsd();
  const restart = () => server.run('rpc.nfsd 0; start-knfsd');
  const listeners = async () => (await server.run('sort /proc/fs/nfsd/portlist')).stdout;
  const before = await listeners();
  await restartWithLock({ ...server, restart });
  // Later test files share this server.
  expect(await listeners()).toBe(before);
});
