// What the file system puts into the kernel's pages, and takes out of them, with no advice.
import { constants, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { inWorld } from '../../model/world.ts';

const { O_RDONLY, O_RDWR, O_CREAT, O_DIRECT } = constants;
const MiB = 2 ** 20;
const SETUP = { server: { delegations: false }, settings: { rsize: MiB, wsize: MiB } };

test('a small file is in the pages when its open returns, and a later change still shows', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel }, other], directory }) => {
    writeFileSync(join(directory, 'f'), 'first');
    const file = await kernel.open('f', O_RDONLY);
    expect(String(kernel.pages.get(file.node))).toBe('first');
    await kernel.close(file);
    await other.kernel.writeFile('f', Buffer.from('later'));
    expect(String(await kernel.readFile('f'))).toBe('later');
  }));

test('nothing is offered while another descriptor could hold a page locked', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel }], directory }) => {
    writeFileSync(join(directory, 'f'), 'data');
    await kernel.open('f', O_RDONLY | O_DIRECT);
    const file = await kernel.open('f', O_RDONLY);
    expect(kernel.pages.has(file.node)).toBe(false);
  }));

test('a short first READ is not offered as the whole file', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel }], server, directory }) => {
    writeFileSync(join(directory, 'f'), 'data');
    server.faults.shorten('READ', 2);
    const file = await kernel.open('f', O_RDONLY);
    expect(kernel.pages.has(file.node)).toBe(false);
    expect(String(await kernel.read(file))).toBe('data');
  }));

const counting = (count: number, from = 0) => Array.from({ length: count }, (_, n) => from + n);

test.each([
  ['a stream, a piece behind it', counting(25), false, ['0+8', '8+8']],
  ['a stream, from where it last jumped', [...counting(15), ...counting(16, 20)], false, ['20+8']],
  ['no writer that jumps about', counting(25).reverse(), false, []],
  ['no writer of a file that is being read', counting(25), true, []],
])('written pages are dropped for %s', (_, blocks, reading, expected) =>
  inWorld(SETUP, async ({ mounts: [{ kernel }] }) => {
    const file = await kernel.open('f', O_RDWR | O_CREAT);
    if (reading) await kernel.fs.read(file.handle, 0n, 1, file.flags, () => {});
    for (const block of blocks) await kernel.write(file, block * MiB, Buffer.alloc(MiB));
    const dropped = kernel.droppedRanges.map((range) => range.map((bytes) => Number(bytes) / MiB).join('+'));
    expect(dropped).toEqual(expected);
  }),
);
