// knfsd 6.12 stores wrong bytes for a WRITE that follows another in its COMPOUND, and says NFS4_OK.
import { createHash, randomBytes } from 'node:crypto';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { mount, startKnfsd } from '../../support/index.js';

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
