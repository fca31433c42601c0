// What a real kernel has of a file, after a small open and after a long write.
import { readFileSync, writeFileSync } from 'node:fs';
import { release } from 'node:os';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { control, MiB } from '../extensions/tools.ts';
import { mount, startReferenceServer } from '../support/index.js';

const STORES = release().localeCompare('6.12', 'en', { numeric: true }) >= 0;

let server;
let mounted;
beforeAll(async () => {
  server = await startReferenceServer();
  mounted = await mount(server, { options: 'nodeleg' });
});

async function runWithMappings(body: string) {
  const program = `import koffi from ${JSON.stringify(import.meta.resolve('koffi'))};
    import { openSync, readSync, writeSync } from 'node:fs';
    const libc = koffi.load(null);
    const mmap = libc.func('void *mmap(void *, size_t, int, int, int, long)');
    const mincore = libc.func('int mincore(void *, size_t, void *)');
    const mapping = (file, size) => mmap(null, size, 1, 1, file, 0);
    ${body}`;
  return (await mounted.run([process.execPath, '--input-type=module', '-e', program])).stdout;
}

test.each([1, 4096, 5000, 131_072])('a file of %i bytes is read with its open', async (size) => {
  writeFileSync(join(server.directory, `small-${size}`), 'x'.repeat(size));
  const before = control(mounted, 'stats').cache.requestedBytes;
  const mapped = Math.ceil(size / 4096) * 4096;
  const seen = await runWithMappings(`const file = openSync('small-${size}', 'r');
    process.stdout.write(Buffer.from(new Uint8Array(koffi.view(mapping(file, ${mapped}), ${mapped}))));`);
  expect(seen).toBe('x'.repeat(size).padEnd(mapped, '\0'));
  expect(control(mounted, 'stats').cache.requestedBytes - before).toBe(STORES ? 0 : size);
});

test('a long write leaves only its end in the kernel, and reads back whole', async () => {
  // mincore, since a stat would drop the pages by itself.
  const seen = await runWithMappings(`const file = openSync('long', 'w+');
    const block = Buffer.alloc(${MiB});
    for (let n = 0; n < 64; n++) writeSync(file, block.fill(n));
    const [pages, flags] = [mapping(file, ${64 * MiB}), Buffer.alloc(${(48 * MiB) / 4096})];
    while (mincore(pages, ${48 * MiB}, flags) !== 0 || flags.some((flag) => flag & 1))
      await new Promise((resolve) => setTimeout(resolve, 10));
    for (let n = 0; n < 64; n++) {
      readSync(file, block, 0, ${MiB}, n * ${MiB});
      if (!block.equals(Buffer.alloc(${MiB}, n))) console.log('wrong block', n);
    }`);
  expect(seen).toBe('');
  expect(readFileSync(join(server.directory, 'long')).length).toBe(64 * MiB);
});
