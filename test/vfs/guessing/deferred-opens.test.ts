import { chmodSync, unlinkSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { callerOf } from '../../model/kernel.ts';
import { O_RDONLY, O_RDWR, on } from '../other-servers/setting.ts';

/** Yields the first byte at an offset that is not cached. */
async function readFar({ fs }, { handle }) {
  let byte;
  await fs.read(handle, 3n << 20n, 4096, 0, ([part]) => {
    byte = part[0];
  });
  return byte;
}

/** Under nocto, `a` has the start of a large `f` cached, and goes on as a user who does not own it. */
const withStartCached = (scenario) =>
  on(
    { delegations: false },
    async (world) => {
      const { a, path, sleep } = world;
      chmodSync(path(''), 0o755);
      writeFileSync(path('f'), Buffer.alloc(4 << 20, 1));
      chmodSync(path('f'), 0o644);
      const owner = a.caller;
      a.caller = callerOf(54321);
      const first = await a.open('f', O_RDONLY);
      await a.fs.read(first.handle, 0n, 4096, 0, () => {});
      await a.close(first);
      await sleep(500);
      await scenario({ ...world, owner });
    },
    { settings: { closeToOpen: false } },
  );

test(
  "a chmod spares a reader while another descriptor's lock is held",
  withStartCached(async ({ a, owner }) => {
    const [reader, locker] = [await a.open('f', O_RDONLY), await a.open('f', O_RDONLY)];
    await a.lock(locker, 'read');
    await a.fs.setattr(owner, reader.node, { mode: 0o600 });
    await a.close(locker);
    expect(await readFar(a, reader)).toBe(1);
  }),
);

test(
  'a chmod waits for an OPEN that is on its way',
  withStartCached(async ({ a, owner, faults, sleep }) => {
    const reader = await a.open('f', O_RDONLY);
    const held = faults.holdCall('OPEN');
    await a.fs.read(reader.handle, 1n << 20n, 4096, 0, () => {});
    const changing = a.fs.setattr(owner, reader.node, { mode: 0o600 });
    await sleep(200);
    held.release();
    await changing;
    expect(await readFar(a, reader)).toBe(1);
  }),
);

test(
  'an open that overtakes a chmod can read',
  withStartCached(async ({ a, owner, faults, sleep }) => {
    const node = await a.existing(1, 'f');
    const held = faults.holdCall('SETATTR');
    const changing = a.fs.setattr(owner, node, { mode: 0o600 });
    await sleep(100);
    const reader = await a.open('f', O_RDONLY);
    held.release();
    await changing;
    expect(await readFar(a, reader)).toBe(1);
  }),
);

test(
  'a file that stays open, as for a mapping, is opened on the server when its attributes expire',
  withStartCached(async ({ a, server, sleep }) => {
    await a.open('f', O_RDONLY);
    expect(server.state().opens).toBe(0);
    await sleep(5000);
    expect(server.state().opens).toBe(1);
  }),
);

test(
  'once a read has been refused, so is the next open',
  withStartCached(async ({ a, b }) => {
    await b.fs.setattr(b.caller, await b.existing(1, 'f'), { mode: 0o600 });
    const reader = await a.open('f', O_RDONLY);
    await expect(readFar(a, reader)).rejects.toMatchObject({ code: 'EACCES' });
    await expect(a.open('f', O_RDONLY)).rejects.toMatchObject({ code: 'EACCES' });
  }),
);

const WHOLE = { type: 'read', start: 0n, end: 1n << 40n, pid: 1 };

test.each([
  ['a read', readFar],
  ['a lock', (a, file) => a.lock(file, 'read')],
  ['a test for locks', (a, { handle, owner }) => a.fs.getlk(handle, owner, WHOLE)],
  ['a seek for a hole', (a, { handle }) => a.fs.lseek(handle, 0n, 'hole')],
  [
    'a copy',
    async (a, { handle }, path) => {
      writeFileSync(path('copy'), '');
      chmodSync(path('copy'), 0o666);
      return a.fs.copyFileRange(handle, 0n, (await a.open('copy', O_RDWR)).handle, 0n, 4n << 20n);
    },
  ],
])('once %s has found the file gone, its name leads to the new one', (_, use) =>
  withStartCached(async ({ a, path }) => {
    unlinkSync(path('f'));
    writeFileSync(path('f'), 'new', { mode: 0o644 });
    const file = await a.open('f', O_RDONLY);
    await expect(use(a, file, path)).rejects.toMatchObject({ code: 'ESTALE' });
    await a.close(file);
    expect(String(await a.readFile('f'))).toBe('new');
  })(),
);
