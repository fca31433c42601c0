import { expect, test } from 'vitest';
import { mount, startReferenceServer } from '../support/index.js';

test('a read that is cached in more pieces than one writev takes is answered', async () => {
  const server = await startReferenceServer({ args: ['--quirk', 'small-messages'] });
  await server.run('head -c 700000 /dev/urandom >f');
  const mounted = await mount(server);
  const sum = 'dd if=f bs=1M status=none | sha256sum';
  expect((await mounted.run(sum)).stdout).toBe((await server.run(sum)).stdout);
});
