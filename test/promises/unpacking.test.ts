import { expect, test } from 'vitest';
import { mount, run, startProxy, startReferenceServer, temporaryDirectory } from '../support/index.js';

test("the kernel's check of a new file's mode costs no call", async () => {
  const source = temporaryDirectory();
  await run('for n in $(seq 50); do echo $n >$n; done; tar cf all.tar *', { cwd: source });
  const proxy = await startProxy(await startReferenceServer());
  const mounted = await mount(proxy, { options: 'permissions=kernel' });
  await mounted.run(`tar xf ${source}/all.tar --no-same-owner --no-same-permissions`);
  const timesAlone = proxy.calls.filter(({ operations }) => operations[2] === 'SETATTR');
  // The times also go alone if a file's first write takes over 100 ms to come, as on a busy machine.
  expect(timesAlone.length).toBeLessThan(25);
  expect(proxy.count('OPEN')).toBe(50);
});
