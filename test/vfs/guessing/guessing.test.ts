import { chmodSync, constants, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { ROOT_NODE } from '../../../src/vfs/file-system.ts';
import { strikes } from '../../model/faults.ts';
import { callerOf } from '../../model/kernel.ts';
import { seededRandom } from '../../model/virtual-time.ts';
import { inWorld } from '../../model/world.ts';

const NOCTO = { server: { delegations: false }, settings: { closeToOpen: false } };
const DELEGATING = { server: { delegations: true } };
const MODES = Object.entries({ nocto: NOCTO, delegations: DELEGATING });
const SEEDS = Number(process.env.GUESS_SEEDS ?? 6);

/** Makes files that hold their own paths, and yields those in sorted order. */
function fill(root, directory, count, mode = 0o644) {
  chmodSync(root, 0o755);
  mkdirSync(join(root, directory), { recursive: true });
  const paths = Array.from({ length: count }, (_, n) => `${directory}/f${String(n).padStart(4, '0')}`);
  for (const path of paths) writeFileSync(join(root, path), path, { mode });
  return paths;
}

async function readAll(kernel, paths) {
  for (const path of paths) expect(String(await kernel.readFile(path))).toBe(path);
}

const guessesOf = async ({ fs, kernel }) =>
  JSON.parse(await fs.getxattr(kernel.caller, ROOT_NODE, 'system.nfs41.stats')).guesses;
const look = (kernel, path) =>
  kernel.at([path], (afresh, parent, name) => kernel.child(parent, name, afresh));
const count = (calls, name) => calls.flat().filter((each) => each === name).length;

test('after a few lookups the directory is listed, which hides no name that is made later', () =>
  inWorld({}, async ({ mounts: [a, b], server, directory }) => {
    const paths = fill(directory, 'd', 60);
    const calls = server.faults.record();
    for (const path of paths) expect(await look(a.kernel, path)).toBeDefined();
    expect(count(calls, 'READDIR')).toBe(1);
    expect(calls.length).toBeLessThan(20);
    await b.kernel.writeFile('d/new', Buffer.from('d/new'));
    await readAll(a.kernel, ['d/new']);
    expect(await a.kernel.list('d')).toContain('new');
  }));

test('once listings have paid, the first miss in a small directory lists it and the one below', () =>
  inWorld({}, async ({ mounts: [a, b], server, directory, sleep }) => {
    for (const name of ['d', 'e'])
      for (const path of fill(directory, name, 20)) expect(await look(a.kernel, path)).toBeDefined();
    const paths = [...fill(directory, 'p', 3), ...fill(directory, 'p/q', 3)];
    expect(await look(a.kernel, 'p/missing')).toBeUndefined();
    await sleep(100);
    const calls = server.faults.record();
    for (const path of paths) expect(await look(a.kernel, path)).toBeDefined();
    expect(calls).toEqual([]);
    await b.kernel.writeFile('p/q/new', Buffer.from('p/q/new'));
    await readAll(a.kernel, ['p/q/new']);
  }));

test('listings that go unused end that', () =>
  inWorld({}, async ({ mounts: [a], server, directory, sleep }) => {
    const lone = Array.from({ length: 60 }, (_, n) => fill(directory, `lone/${n}`, 2)[0]);
    for (const name of ['d', 'e']) for (const path of fill(directory, name, 20)) await look(a.kernel, path);
    const calls = server.faults.record();
    for (const path of lone.slice(0, 30)) await look(a.kernel, path);
    expect(count(calls, 'READDIR')).toBeLessThan(20);
    await sleep(11_000);
    calls.length = 0;
    for (const path of lone.slice(30)) await look(a.kernel, path);
    expect(count(calls, 'READDIR')).toBeLessThan(3);
  }));

test('a few files of a large directory fetch little else', () =>
  inWorld(NOCTO, async ({ mounts: [a], server, directory }) => {
    const paths = fill(directory, 'd', 2000);
    const calls = server.faults.record();
    await readAll(a.kernel, paths.slice(0, 6));
    expect([count(calls, 'READDIR'), count(calls, 'READ')]).toEqual([0, 6]);
    await a.kernel.list('d');
    await readAll(a.kernel, paths.slice(100, 106));
    expect(count(calls, 'READ')).toBeLessThan(30);
  }));

test('under nocto a walk finds the next directories listed', () =>
  inWorld(NOCTO, async ({ mounts: [a], server, directory }) => {
    for (let n = 0; n < 20; n++) fill(directory, `top/${n}/below`, 1);
    const calls = server.faults.record();
    for (const name of await a.kernel.list('top')) {
      expect(await a.kernel.list(`top/${name}`)).toEqual(['below']);
      expect(await a.kernel.list(`top/${name}/below`)).toEqual(['f0000']);
    }
    expect(count(calls, 'READDIR')).toBe(41);
    expect((await guessesOf(a)).listings.used).toBeGreaterThan(30);
  }));

test.each(MODES)(
  'with %s, files that are read in order share calls, and a second pass makes none',
  (_, setup) =>
    inWorld(setup, async ({ mounts: [a], server, directory, sleep }) => {
      const paths = fill(directory, 'd', 200);
      await a.kernel.list('d');
      const calls = server.faults.record();
      await readAll(a.kernel, paths);
      expect(calls.filter((call) => call.includes('READ')).length).toBeLessThan(90);
      expect(count(calls, 'READ')).toBe(200);
      await sleep(500);
      calls.length = 0;
      await readAll(a.kernel, paths.toReversed());
      expect(calls).toEqual([]);
      expect((await guessesOf(a)).files).toMatchObject({ wasted: 0 });
    }),
);

test.each(MODES)('with %s, a walk finds the first files of the next directory read', (_, setup) =>
  inWorld(setup, async ({ mounts: [a], server, directory, sleep }) => {
    const names = ['t/a', 't/b', 't/c', 't/c/below', 't/d'];
    const paths = names.flatMap((name) => fill(directory, name, 10));
    for (const name of ['t', ...names]) await a.kernel.list(name);
    await readAll(a.kernel, paths.slice(0, 30));
    await sleep(200);
    const calls = server.faults.record();
    await readAll(a.kernel, paths.slice(30));
    expect([count(calls, 'OPEN'), count(calls, 'READ')]).toEqual([0, 0]);
  }),
);

test.each([
  ['noguess', { settings: { guessing: false } }],
  ['close-to-open and no delegations', { server: { delegations: false } }],
])('with %s, no small file is fetched ahead', (_, setup) =>
  inWorld(setup, async ({ mounts: [a], directory }) => {
    const paths = fill(directory, 'd', 30);
    await a.kernel.list('d');
    await readAll(a.kernel, paths);
    expect((await guessesOf(a)).files.made).toBe(0);
  }),
);

test.each([true, false])(
  'a file that changes after it was read ahead is new at its open (delegations: %s)',
  (delegations) =>
    inWorld({ server: { delegations } }, async ({ mounts: [a, b], directory, sleep }) => {
      const paths = fill(directory, 'd', 30);
      for (const path of paths) writeFileSync(join(directory, path), Buffer.alloc(9000));
      await a.kernel.list('d');
      for (const path of paths.slice(0, 8)) await a.kernel.readFile(path);
      await sleep(100);
      const { made, used } = (await guessesOf(a)).files;
      expect(made - used).toBeGreaterThan(2);
      await b.kernel.writeFile(paths[8], Buffer.from(paths[8]));
      await b.kernel.writeFile('d/next', Buffer.from(paths[9]));
      await b.kernel.rename('d/next', paths[9]);
      await readAll(a.kernel, paths.slice(8, 10));
    }),
);

test.each(MODES)("with %s, no user reads what another's guess fetched", (_, setup) =>
  inWorld(setup, async ({ mounts: [a], directory, sleep }) => {
    const paths = fill(directory, 'd', 30, 0o600);
    await a.kernel.list('d');
    await readAll(a.kernel, paths.slice(0, 8));
    await sleep(100);
    expect((await guessesOf(a)).files.made).toBeGreaterThan(6);
    a.kernel.caller = callerOf(54321);
    for (const path of paths) await expect(a.kernel.readFile(path)).rejects.toMatchObject({ code: 'EACCES' });
  }),
);

test.each(MODES)('with %s, a file that is refused fails by itself', (_, setup) =>
  inWorld(setup, async ({ mounts: [a], directory }) => {
    const paths = fill(directory, 'd', 30);
    chmodSync(join(directory, paths[12]), 0);
    a.kernel.caller = callerOf(54321);
    await a.kernel.list('d');
    await readAll(a.kernel, paths.slice(0, 12));
    await expect(a.kernel.readFile(paths[12])).rejects.toMatchObject({ code: 'EACCES' });
    await readAll(a.kernel, paths.slice(13));
  }),
);

test('a recall ends the guesses in its directory, and unused ones count as wasted', () =>
  inWorld(DELEGATING, async ({ mounts: [a, b], directory, sleep }) => {
    const paths = fill(directory, 'd', 80);
    await a.kernel.list('d');
    await readAll(a.kernel, paths.slice(0, 8));
    await b.kernel.writeFile(paths[8], Buffer.from(paths[8]));
    await sleep(11_000);
    const { made, used, wasted } = (await guessesOf(a)).files;
    expect([used + wasted, wasted > 0]).toEqual([made, true]);
    await readAll(a.kernel, paths.slice(8));
    expect((await guessesOf(a)).files.made).toBe(made);
  }));

test('under nocto the OPEN is sent for a lock, and for data that is not cached', () =>
  inWorld(NOCTO, async ({ mounts: [{ kernel, fs }], server, directory, sleep }) => {
    writeFileSync(join(directory, 'f'), Buffer.alloc(4 << 20, 1));
    const first = await kernel.open('f', constants.O_RDONLY);
    await fs.read(first.handle, 0n, 4096, 0, () => {});
    await kernel.close(first);
    await sleep(500);
    const [reader, locker] = [await kernel.open('f', 0), await kernel.open('f', 0)];
    expect(server.state().opens).toBe(0);
    await kernel.lock(locker, 'read');
    expect(server.state()).toMatchObject({ opens: 1, locks: 1 });
    await kernel.close(locker);
    await sleep(500);
    await fs.read(reader.handle, 3n << 20n, 4096, 0, ([part]) => expect(part[0]).toBe(1));
    await sleep(500);
    expect(server.state()).toMatchObject({ opens: 1, locks: 0 });
  }));

test('under nocto a chmod does not take a file from a user who has it open', () =>
  inWorld(NOCTO, async ({ mounts: [{ kernel, fs }], server, directory, sleep }) => {
    chmodSync(directory, 0o755);
    writeFileSync(join(directory, 'f'), Buffer.alloc(4 << 20, 1), { mode: 0o644 });
    const owner = kernel.caller;
    kernel.caller = callerOf(54321);
    const first = await kernel.open('f', constants.O_RDONLY);
    await fs.read(first.handle, 0n, 4096, 0, () => {});
    await kernel.close(first);
    await sleep(500);
    const reader = await kernel.open('f', constants.O_RDONLY);
    expect(server.state().opens).toBe(0);
    await fs.setattr(owner, reader.node, { mode: 0o600 });
    let byte;
    await fs.read(reader.handle, 3n << 20n, 4096, 0, ([part]) => {
      byte = part[0];
    });
    expect([byte, server.state().opens]).toEqual([1, 1]);
  }));

test.each(Array.from({ length: SEEDS }, (_, seed) => seed + 1))(
  'close-to-open holds while both sides change what one reads ahead, among faults (seed %i)',
  (seed) =>
    inWorld(
      { seed, server: { delegations: seed % 3 > 0 }, settings: { lookupCache: 'positive' } },
      async (world) => {
        const [a] = world.mounts;
        const random = seededRandom(seed);
        const below = (limit) => Math.floor(random.fraction() * limit);
        const paths = ['d', 'e', 'f'].flatMap((directory) => fill(world.directory, directory, 16));
        const contents = new Map(paths.map((path) => [path, path.padEnd(9000)]));
        for (const [path, text] of contents) writeFileSync(join(world.directory, path), text);
        const faults = ['cut', 'cutAll', 'restart', 'recall', 'delay', 'short'];
        for (const [index, path] of paths.entries()) {
          if (index % 16 === 0) await a.kernel.list(path[0]);
          if (below(8) === 0) {
            const [strike, pick] = [strikes[faults[below(faults.length)]], below(9999)];
            world.tripwires.push({
              at: world.messages + 1 + below(6),
              trip: (at) => strike(world, at, pick),
            });
          }
          if (below(5) === 0) {
            const { kernel } = world.mounts[below(2)];
            const victim = paths[Math.min(index + below(4), paths.length - 1)];
            const written = below(2) ? victim : `${victim}.new`;
            contents.set(victim, `version ${index}`.padEnd(9000));
            await kernel.writeFile(written, Buffer.from(contents.get(victim)));
            if (written !== victim) await kernel.rename(written, victim);
          }
          expect(String(await a.kernel.readFile(path)).trim()).toBe(contents.get(path).trim());
        }
        world.tripwires.length = 0;
        expect((await guessesOf(a)).files.made).toBeGreaterThan(0);
      },
    ),
);

test('a guess takes the place of delegations that have long been idle', () =>
  inWorld(
    { ...DELEGATING, settings: { maxDelegations: 60 } },
    async ({ mounts: [a], server, directory, sleep }) => {
      await readAll(a.kernel, fill(directory, 'old', 70));
      await sleep(70_000);
      const paths = fill(directory, 'new', 50);
      await a.kernel.list('new');
      const before = (await guessesOf(a)).files.used;
      await readAll(a.kernel, paths);
      expect((await guessesOf(a)).files.used - before).toBeGreaterThan(30);
      await sleep(10_000);
      expect(server.state().delegations).toBeLessThanOrEqual(60);
    },
  ));

test('a delegation does not keep a right for ever', () =>
  inWorld(DELEGATING, async ({ mounts: [a], server, directory, sleep }) => {
    const paths = fill(directory, 'd', 1);
    await readAll(a.kernel, paths);
    const calls = server.faults.record();
    const opens = async (minutes) => {
      await sleep(minutes * 60_000);
      await readAll(a.kernel, paths);
      return count(calls, 'OPEN');
    };
    expect([await opens(5), await opens(26)]).toEqual([0, 1]);
  }));

test('a guessed listing that the server delays is given up', () =>
  inWorld(DELEGATING, async ({ mounts: [a], server, directory, lines }) => {
    const paths = fill(directory, 'd', 60);
    server.faults.fail('READDIR', Status.DELAY);
    const calls = server.faults.record();
    for (const path of paths.slice(0, 10)) await look(a.kernel, path);
    expect(count(calls, 'READDIR')).toBe(1);
    expect(lines.filter((line) => line.includes('EIO'))).toEqual([]);
    expect(await a.kernel.list('d')).toHaveLength(60);
  }));

test('lookups pass a guessed listing that the server sits on', () =>
  inWorld({}, async ({ mounts: [a], server, directory, clock }) => {
    const paths = fill(directory, 'd', 60);
    const held = server.faults.holdReply('READDIR');
    const began = clock.now();
    for (const path of paths) expect(await look(a.kernel, path)).toBeDefined();
    await held.triggered;
    expect(clock.now() - began).toBeLessThan(2000);
    held.release();
  }));
