import { open, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { describeDatabase } from '../../promises/database.ts';
import { mount, startGanesha, startProxy } from '../../support/index.js';
import { describeRules } from '../../vfs/advice/rules.ts';

describeDatabase(startGanesha);
describeRules(startGanesha);

test('a commit of 40 small ranges is one COMPOUND on the wire, and so is fallocate', async () => {
  const proxy = await startProxy(await startGanesha());
  const mounted = await mount(proxy);
  const file = await open(join(mounted.path, 'table'), 'w');
  const calls = [];
  proxy.onCall = ({ operations }) => {
    const changes = operations.filter((name) => /^(WRITE|COMMIT|(DE)?ALLOCATE)$/.test(name));
    if (changes.length > 0) calls.push([changes.length, ...operations.slice(-2)]);
  };
  for (let range = 0; range < 40; range++) await file.write('changed', range * 4096);
  await file.sync();
  await mounted.run('fallocate -z -o 1M -l 1M table');
  await file.close();
  expect(calls).toEqual([
    [41, 'COMMIT', 'GETATTR'],
    [3, 'COMMIT', 'GETATTR'],
  ]);
});

test('after zeroing a range has failed half way, an open file shows what the server has', async () => {
  const server = await startGanesha({ diskSize: '8M' });
  await server.run('head -c 64K /dev/urandom > table; truncate -s 16M table');
  const mounted = await mount(server, { options: 'actimeo=60' });
  const file = await open(join(mounted.path, 'table'));
  const start = async () => (await file.read(Buffer.alloc(4096), 0, 4096, 0)).buffer;
  await start();
  const { stderr } = await mounted.run('fallocate -z -l 16M table', { check: false });
  const seen = await start();
  await file.close();
  expect(stderr).toContain('No space left');
  expect(seen.equals((await readFile(join(server.directory, 'table'))).subarray(0, 4096))).toBe(true);
});
