import { expect, test } from 'vitest';
import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { onCleanUp } from '../../support/cleanup.js';
import { guest, mount, startKnfsd } from '../../support/index.js';
import { freePort } from '../../support/ports.js';

/** The guest has one knfsd, so `near`'s referrals name that again, and the mount takes it for another server. */
async function pair() {
  const [near, far] = [await startKnfsd(), await startKnfsd()];
  const machine = await guest();
  const hostOf = (port) => `127.0.0.1.${port >> 8}.${port & 255}`;
  const [live, dead] = [hostOf(far.port), hostOf(await freePort())];
  const referrals = { away: `${far.path}@${dead}+${live}`, loop: `${near.path}/loop@${live}` };
  for (const [name, target] of Object.entries(referrals)) {
    const path = `${near.directory}/${name}`;
    await machine.run(
      `mkdir ${path}; mount --bind ${path} ${path}
       exportfs -i -o rw,insecure,no_root_squash,no_subtree_check,fsid=$RANDOM$RANDOM,refer=${target} '*:${path}'`,
    );
    onCleanUp(() => machine.run(['exportfs', '-u', `*:${path}`], { check: false }));
  }
  return { near, far };
}

describeBehaviour('below a referral on knfsd', async () => mount({ ...(await pair()).near, below: 'away' }), {
  lacks: lacksOf('knfsd'),
});

test("knfsd's referral is followed past a dead location, also by a mount, and its loop is refused", async () => {
  const { near, far } = await pair();
  const mounted = await mount(near);
  expect((await mounted.run('ls -l | cut -c-10')).stdout).toBe(`total 0\n${'dr-xr-xr-x\n'.repeat(2)}`);
  await mounted.run('echo there >f; mv f away/');
  expect((await far.run('cat f')).stdout).toBe('there\n');
  const { stderr } = await mounted.run('ln away/f g || ls loop', { check: false });
  expect(stderr).toMatch(/cross-device.*Too many levels/s);
  expect(mounted.log()).toContain('cannot follow the referral loop');
  const direct = await mount(near, { source: `${near.source}/away` });
  expect((await direct.run('cat f')).stdout).toBe('there\n');
});
