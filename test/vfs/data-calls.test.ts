// The COMPOUNDs that move data, as the server gets them.
import { constants, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { adviceOf } from '../../src/base/advice.ts';
import { Status } from '../../src/protocol/status.ts';
import { inWorld } from '../model/world.ts';

const { O_RDWR, O_RDONLY, O_CREAT } = constants;
const MiB = 2 ** 20;
const SETUP = { server: { delegations: false }, settings: { rsize: MiB, wsize: MiB }, cacheBytes: 64 * MiB };

async function withThreeRanges(kernel) {
  const file = await kernel.open('f', O_RDWR | O_CREAT);
  for (const [index, text] of ['ab', 'cd', 'ef'].entries())
    await kernel.write(file, index * 3, Buffer.from(text));
  return file;
}

test('a commit of several small ranges is one COMPOUND, and so is fallocate', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel, fs }], server }) => {
    const file = await withThreeRanges(kernel);
    const calls = server.faults.record();
    await fs.fsync(file.handle);
    await fs.fallocate(file.handle, 0, 0n, 100n);
    expect(await kernel.size(file)).toBe(100);
    expect(calls.map((call) => call.slice(2).join(' '))).toEqual([
      'WRITE WRITE WRITE COMMIT GETATTR',
      'ALLOCATE COMMIT GETATTR',
    ]);
  }));

test('a short WRITE among them loses nothing', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel, fs }], server, directory }) => {
    const file = await withThreeRanges(kernel);
    server.faults.shorten('WRITE', 1);
    await fs.fsync(file.handle);
    expect(readFileSync(join(directory, 'f'), 'utf8')).toBe('ab\0cd\0ef');
  }));

test('a refused WRITE among them is reported, and costs only its own range', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel, fs }], server, directory }) => {
    const file = await withThreeRanges(kernel);
    server.faults.fail('WRITE', Status.NOSPC, { times: Infinity, when: ({ offset }) => offset === 3n });
    await expect(fs.fsync(file.handle)).rejects.toMatchObject({ code: 'ENOSPC' });
    expect(readFileSync(join(directory, 'f'), 'utf8')).toBe('ab\0\0\0\0ef');
  }));

test('the failure of their COMMIT is reported, though a second one would succeed', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel, fs }], server }) => {
    const file = await withThreeRanges(kernel);
    server.faults.fail('COMMIT', Status.IO);
    await expect(fs.fsync(file.handle)).rejects.toMatchObject({ code: 'EIO' });
  }));

test('a server that has no room for the reply to their COMMIT gets them singly', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel, fs }], server, directory }) => {
    const file = await withThreeRanges(kernel);
    server.faults.fail('COMMIT', Status.REP_TOO_BIG_TO_CACHE);
    await fs.fsync(file.handle);
    expect(readFileSync(join(directory, 'f'), 'utf8')).toBe('ab\0cd\0ef');
  }));

test('with no advice given, large transfers use the draft, and its flags say what was inferred', () =>
  inWorld(SETUP, async ({ mounts: [{ kernel, fs }], server, directory }) => {
    const flagsOf = (operation: string) => {
      const seen = [];
      const when = ({ flags, count, data }) => {
        if ((count ?? data.length) > 0) seen.push(flags[0]);
        return false;
      };
      server.faults.fail(operation, Status.IO, { when });
      return seen;
    };
    const [reads, writes] = [flagsOf('READ_WITH_ADVICE'), flagsOf('WRITE_WITH_ADVICE')];
    await kernel.writeFile('written', Buffer.alloc(3 * MiB));
    expect(writes).toEqual(Array(3).fill(adviceOf('sequential_cache')));
    writeFileSync(join(directory, 'f'), Buffer.alloc(24 * MiB));
    const { handle, flags } = await kernel.open('f', O_RDONLY);
    for (let page = 24; page-- > 4; ) await fs.read(handle, BigInt(page * MiB), 4096, flags, () => {});
    expect(new Set(reads.splice(0))).toEqual(new Set([adviceOf('random')]));
    for (let at = 0; at < 2 * MiB; at += 1 << 17) await fs.read(handle, BigInt(at), 1 << 17, flags, () => {});
    expect(reads.at(-1)).toBe(adviceOf('sequential_cache'));
  }));
