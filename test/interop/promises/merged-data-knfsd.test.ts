// knfsd 6.12 takes wrong bytes for a READ or WRITE that follows another in its COMPOUND, and says NFS4_OK.
import { createHash, randomBytes } from 'node:crypto';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bin, mount, run, startKnfsd, temporaryDirectory } from '../../support/index.js';

test('small ranges that one fsync commits reach the disk as they were written', async () => {
  const server = await startKnfsd();
  const mounted = await mount(server);
  const [length, stride, ranges] = [3000, 10_000, 20];
  const written = Buffer.alloc((ranges - 1) * stride + length);
  const file = await open(join(mounted.path, 'scattered'), 'w');
  for (let offset = 0; offset < written.length; offset += stride) {
    randomBytes(length).copy(written, offset);
    await file.write(written, offset, length, offset);
  }
  await file.sync();
  await file.close();
  const { stdout } = await server.run('md5sum <scattered');
  expect(stdout.slice(0, 32)).toBe(createHash('md5').update(written).digest('hex'));
});

test('small files that nfs41 copies together arrive whole, in both directions', async () => {
  const server = await startKnfsd();
  const sums = 'cd tree; md5sum ./*';
  const [there, back] = [temporaryDirectory('there'), temporaryDirectory('back')];
  const tree = `nfs://${server.host}:${server.port}${server.path}/tree`;
  await run('mkdir tree; head -c 180000 /dev/urandom | split -b 3000 - tree/', { cwd: there });
  const { stdout: expected } = await run(sums, { cwd: there });
  await run([bin('nfs41'), 'cp', '-r', 'tree', tree], { cwd: there });
  expect((await server.run(sums)).stdout).toBe(expected);
  await run([bin('nfs41'), 'cp', '-r', tree, 'tree'], { cwd: back });
  expect((await run(sums, { cwd: back })).stdout).toBe(expected);
});
