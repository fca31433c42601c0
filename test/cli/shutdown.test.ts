import { expect, test } from 'vitest';
import { bin, run } from '../support/index.js';

test('the flag that ends every daemon is refused outside its unit', async () => {
  // In a PID namespace of its own, it could end no other test's daemon.
  const alone = ['unshare', '--pid', '--fork', '--mount-proc'];
  expect(await run([...alone, bin('nfs41-mount'), '--flush-all'], { check: false })).toMatchObject({
    status: 1,
    stderr: 'nfs41-mount: --flush-all is for nfs41-flush.service alone; use umount\n',
  });
});
