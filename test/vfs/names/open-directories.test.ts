import { unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { inWorld } from '../../model/world.ts';

const ROOT = 1;

function fill(directory, count) {
  for (let index = 0; index < count; index++) writeFileSync(join(directory, `file-${index}`), '');
}

/** Up to `most` entries from a position, in batches as the kernel takes them. */
async function read(fs, handle, position, most = Infinity) {
  const entries = [];
  for (let before = -1; before < entries.length && entries.length < most; ) {
    before = entries.length;
    const accept = (listed) => entries.length < Math.min(most, before + 300) && entries.push(listed) > 0;
    await fs.readdir(handle, entries.at(-1)?.next ?? position, accept);
  }
  return entries;
}

test('with more names open than positions can number, each is listed once and found again', () =>
  inWorld({}, async ({ mounts: [{ kernel, fs }], directory }) => {
    fill(directory, 2050);
    let [handle, entries] = [0, []];
    do {
      handle = await fs.opendir(kernel.caller, ROOT);
      entries = await read(fs, handle, 0n);
      expect(new Set(entries.map(({ name }) => name)).size).toBe(entries.length);
      expect(entries).toHaveLength(2052);
    } while (entries[2].next === 3n);
    // A rewind replaces the entries, so only the server can say what follows a removed name.
    for (const { name } of entries.slice(2, 52)) unlinkSync(join(directory, name));
    await read(fs, handle, 0n, 1);
    for (const index of [51, 2000, 7]) {
      const [found] = await read(fs, handle, entries[index].next, 1);
      expect(found.name).toBe(entries[Math.max(index + 1, 52)].name);
    }
  }));

test('a position from before a refused cookie stays good', () =>
  inWorld({ client: { maxResponse: 8192 } }, async ({ mounts: [{ kernel, fs }], server, directory }) => {
    fill(directory, 200);
    server.faults.fail('READDIR', Status.NOT_SAME, { skip: 2 });
    const handle = await fs.opendir(kernel.caller, ROOT);
    const entries = await read(fs, handle, 0n);
    expect(entries).toHaveLength(202);
    expect((await read(fs, handle, entries[10].next, 1))[0].name).toBe(entries[11].name);
  }));

test('opening and reading a directory is one call, and one that is only opened is not listed again', () =>
  inWorld({}, async ({ mounts: [{ kernel, fs }], server, sleep }) => {
    await kernel.list('');
    const calls = server.faults.record();
    await kernel.list('');
    expect(calls).toHaveLength(1);
    fs.releasedir(await fs.opendir(kernel.caller, ROOT));
    await sleep(4000);
    fs.releasedir(await fs.opendir(kernel.caller, ROOT));
    expect(calls.flat()).not.toContain('READDIR');
  }));

test('the first read shows what this mount made after the open', () =>
  inWorld({}, async ({ mounts: [{ kernel, fs }] }) => {
    const handle = await fs.opendir(kernel.caller, ROOT);
    await kernel.mkdir('new');
    expect((await read(fs, handle, 0n)).map(({ name }) => name)).toEqual(['.', '..', 'new']);
  }));
