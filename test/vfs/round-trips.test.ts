import { constants, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { inWorld } from '../model/world.ts';

const { O_WRONLY, O_CREAT, O_EXCL } = constants;
const WITHOUT_DELEGATIONS = { server: { delegations: false } };
const MAIN = ['LOOKUP', 'OPEN', 'READ', 'WRITE', 'COMMIT', 'SETATTR', 'CLOSE', 'REMOVE', 'READDIR'];
const outline = (calls) => calls.map((call) => call.filter((name) => MAIN.includes(name)).join(' '));

test('unpacking a small file takes two calls, and its CLOSE rides in the next', () =>
  inWorld(WITHOUT_DELEGATIONS, async ({ mounts: [{ kernel }], server, directory }) => {
    await kernel.list('');
    await kernel.mkdir('d');
    const calls = server.faults.record();
    for (const path of ['d/a', 'd/b']) {
      await expect(kernel.readFile(path)).rejects.toMatchObject({ code: 'ENOENT' });
      const file = await kernel.open(path, O_WRONLY | O_CREAT | O_EXCL);
      await kernel.write(file, 0, Buffer.from('data'));
      await kernel.setattr(file, { mtime: 1_700_000_000_123_456_789n });
      await kernel.close(file);
    }
    expect(outline(calls).map((call) => call.replace(' CLOSE', ''))).toEqual([
      'OPEN',
      'WRITE SETATTR',
      'OPEN',
      'WRITE SETATTR',
    ]);
    expect(calls.flat()).toContain('CLOSE');
    const { mtimeNs, atimeMs } = statSync(join(directory, 'd/a'), { bigint: true });
    expect(mtimeNs).toBe(1_700_000_000_123_456_789n);
    expect(Math.abs(Number(atimeMs) - Date.now())).toBeLessThan(600_000);
  }));

/** The first is the kernel's own check of the mode. */
async function statNew({ caller }, fs, { node }) {
  await fs.getattr(caller, node);
  return fs.getattr(caller, node);
}

test('a stat between an exclusive create and its write costs no call', () =>
  inWorld(WITHOUT_DELEGATIONS, async ({ mounts: [{ kernel, fs }], server, directory }) => {
    await kernel.list('');
    const calls = server.faults.record();
    const file = await kernel.open('f', O_WRONLY | O_CREAT | O_EXCL);
    const { mtime } = await statNew(kernel, fs, file);
    await kernel.write(file, 0, Buffer.from('data'));
    await kernel.close(file);
    expect(outline(calls)).toEqual(['OPEN', 'WRITE SETATTR']);
    expect(statSync(join(directory, 'f'), { bigint: true }).mtimeNs).toBeGreaterThanOrEqual(mtime);
  }));

test('a new file that stays empty keeps the times that a stat showed', () =>
  inWorld(WITHOUT_DELEGATIONS, async ({ mounts: [{ kernel, fs }], directory, sleep }) => {
    const file = await kernel.open('f', O_WRONLY | O_CREAT | O_EXCL);
    const { atime, mtime, ctime } = await statNew(kernel, fs, file);
    // The disk's clock is the real one.
    for (const began = Date.now(); Date.now() - began < 12; );
    await kernel.close(file);
    await sleep(5000);
    expect(await fs.getattr(kernel.caller, file.node)).toMatchObject({ atime, mtime, ctime });
    const { mtimeNs } = statSync(join(directory, 'f'), { bigint: true });
    expect(mtimeNs / 1_000_000n).toBe(mtime / 1_000_000n);
  }));

test('a short write does not undo the times that rode with it', () =>
  inWorld(WITHOUT_DELEGATIONS, async ({ mounts: [{ kernel }], server, directory }) => {
    const file = await kernel.open('f', O_WRONLY | O_CREAT);
    await kernel.write(file, 0, Buffer.from('data'));
    server.faults.shorten('WRITE', 2);
    await kernel.setattr(file, { mtime: 5_000_000_000n });
    expect(statSync(join(directory, 'f'))).toMatchObject({ size: 4, mtimeMs: 5000 });
  }));

test('after a listing, reading a small file is one call, and removing it one more', () =>
  inWorld(WITHOUT_DELEGATIONS, async ({ mounts: [{ kernel }], server, directory, sleep }) => {
    mkdirSync(join(directory, 'd'));
    writeFileSync(join(directory, 'd/f'), 'data');
    await kernel.list('d');
    const calls = server.faults.record();
    expect(String(await kernel.readFile('d/f'))).toBe('data');
    await sleep(0);
    await kernel.remove('unlink', 'd/f');
    expect(outline(calls)).toEqual(['OPEN READ', 'CLOSE REMOVE']);
    expect(readdirSync(join(directory, 'd'))).toEqual([]);
  }));
