import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { inWorld } from '../../model/world.ts';

const SMALL_REPLIES = { client: { maxResponse: 8192 } };

function fill(directory, count) {
  const names = Array.from({ length: count }, (_, index) => `file-${index}`);
  for (const name of names) writeFileSync(join(directory, name), '');
  return names.sort();
}

test.each(['BAD_COOKIE', 'NOT_SAME'])('after %s the listing goes on, with each name once', (status) =>
  inWorld(SMALL_REPLIES, async ({ mounts: [{ kernel }], server, directory }) => {
    const names = fill(directory, 200);
    const refusal = server.faults.fail('READDIR', Status[status], { skip: 2 });
    expect(await kernel.list('')).toEqual(names);
    expect(refusal.hits).toBe(1);
  }),
);

test('names that cannot exist are left out', () =>
  inWorld({}, async ({ mounts: [{ kernel }], server, directory, lines }) => {
    fill(directory, 1);
    server.faults.intercept('READDIR', async (_, run) => {
      const page = await run();
      const forged = ['', '.', '..', '../up', 'nul\0'].map((name) => ({ ...page.entries[0], name }));
      return { ...page, entries: [...forged, ...page.entries] };
    });
    expect(await kernel.list('')).toEqual(['file-0']);
    expect(lines.join('\n')).toContain('"nul\\x00"');
  }));

test('a listing that never advances ends in EIO', () =>
  inWorld({}, async ({ mounts: [{ kernel }], server }) => {
    server.faults.intercept('READDIR', async (_, run) => ({ ...(await run()), eof: false }), {
      times: Infinity,
    });
    await expect(kernel.list('')).rejects.toMatchObject({ code: 'EIO' });
  }));

test('a name that another client makes is seen after the next listing', () =>
  inWorld({}, async ({ mounts: [a, b] }) => {
    expect(await a.kernel.list('')).toEqual([]);
    await b.kernel.writeFile('new', Buffer.from('data'));
    expect(await a.kernel.list('')).toEqual(['new']);
    expect(String(await a.kernel.readFile('new'))).toBe('data');
  }));
