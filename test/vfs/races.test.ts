// Calls that cross each other, or cross a fault, at the worst moment.
import { chmodSync, constants, linkSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Status } from '../../src/protocol/status.ts';
import { callerOf } from '../model/kernel.ts';
import { inWorld, LEASE } from '../model/world.ts';

const { O_RDONLY, O_RDWR, O_WRONLY, O_APPEND, O_SYNC } = constants;
const bytes = (text) => Buffer.from(text);
const NODELEG = { settings: { delegations: false } };
const outcome = (p) =>
  p.then(
    (v) => (v instanceof Buffer ? String(v) : 'ok'),
    (e) => e.code,
  );
const withFile = (setup, scenario) => () =>
  inWorld(setup, (world) => {
    const at = (name) => join(world.directory, name);
    chmodSync(world.directory, 0o755);
    writeFileSync(at('f'), 'old');
    const [a, b] = world.mounts.map(({ kernel }) => kernel);
    return scenario({
      ...world,
      a,
      b,
      at,
      faults: world.server.faults,
      stored: (n = 'f') => readFileSync(at(n), 'latin1'),
    });
  });

test(
  "an unlock under a delegation publishes, so that a partition cannot undo the next holder's write",
  withFile({}, async ({ a, b, mounts, clock, sleep, stored }) => {
    const fa = await a.open('f', O_RDWR);
    await a.lock(fa, 'write');
    await a.write(fa, 0, bytes('AAA'));
    await a.lock(fa, 'unlock');
    mounts[0].silentUntil = clock.now() + 3 * LEASE;
    const fb = await b.open('f', O_RDWR);
    await b.lock(fb, 'write');
    const seen = String(await b.read(fb));
    await b.write(fb, 0, bytes('BBB'));
    await b.close(fb);
    await sleep(5 * LEASE);
    const closed = await outcome(a.close(fa));
    expect({ seen, closed, stored: stored() }).toEqual({ seen: 'AAA', closed: 'ok', stored: 'BBB' });
  }),
);

test(
  "an open that overlaps our unstable write does not hide another client's write",
  withFile(NODELEG, async ({ a, b, at, sleep }) => {
    writeFileSync(at('f'), Buffer.alloc(16384, 'o'));
    const writer = await a.open('f', O_RDWR);
    await a.write(writer, 8192, Buffer.alloc(8192, 'a'));
    await a.readFile('f');
    const fb = await b.open('f', O_RDWR);
    await b.write(fb, 0, bytes('NEW'));
    await b.close(fb);
    await a.close(writer);
    const first = String((await a.readFile('f')).subarray(0, 3));
    await sleep(600_000);
    expect([first, String((await a.readFile('f')).subarray(0, 3))]).toEqual(['NEW', 'NEW']);
  }),
);

test(
  'an append after a refused append leaves no gap',
  withFile(NODELEG, async ({ a, faults, stored }) => {
    const file = await a.open('f', O_WRONLY | O_APPEND | O_SYNC);
    faults.fail('WRITE', Status.NOSPC);
    expect(await outcome(a.write(file, 3, bytes('lost')))).toBe('ENOSPC');
    await a.write(file, 3, bytes('new'));
    await a.close(file);
    expect(stored()).toBe('oldnew');
  }),
);

test(
  'all of several opens at once get the file that has replaced another',
  withFile(NODELEG, async ({ a, b }) => {
    await a.readFile('f');
    await b.rename('f', 'f.1');
    await b.writeFile('f', bytes('new'));
    expect((await Promise.all([a.readFile('f'), a.readFile('f'), a.readFile('f')])).map(String)).toEqual([
      'new',
      'new',
      'new',
    ]);
  }),
);

test(
  'an open gets the new file when the replaced one has a second link',
  withFile({}, async ({ a, b, at }) => {
    mkdirSync(at('backup'));
    linkSync(at('f'), at('backup/f'));
    await a.readFile('f');
    await a.readFile('backup/f');
    await b.writeFile('tmp', bytes('new'));
    await b.rename('tmp', 'f');
    expect(String(await a.readFile('f'))).toBe('new');
  }),
);

test(
  'an open gets the new file when the old one was listed in another directory',
  withFile({}, async ({ a, b, at }) => {
    mkdirSync(at('archive'));
    await a.list('archive');
    await a.readFile('f');
    await b.rename('f', 'archive/f');
    await b.writeFile('f', bytes('new'));
    await a.list('archive');
    expect(String(await a.readFile('f'))).toBe('new');
  }),
);

test(
  'an unlock during a reclaim reaches the server',
  withFile(NODELEG, async ({ a, b, server, sleep }) => {
    const held = await a.open('f', O_RDWR);
    await a.lock(held, 'write');
    await server.restart();
    const reply = server.faults.holdReply('LOCK');
    await reply.triggered;
    const unlocking = a.lock(held, 'unlock');
    await sleep(5);
    reply.release();
    await unlocking;
    await sleep(3 * LEASE);
    expect(await outcome(b.lock(await b.open('f', O_RDWR), 'write'))).toBe('ok');
  }),
);

test(
  'a file that is replaced while its open is in flight survives a restart',
  withFile(NODELEG, async ({ a, at, faults, server, sleep }) => {
    writeFileSync(at('f'), Buffer.alloc(20000, 'o'));
    await a.writeFile('tmp', bytes('new'));
    await a.child(1, 'f');
    const reply = faults.holdReply('OPEN');
    const opening = a.open('f', O_RDONLY);
    await reply.triggered;
    const renaming = a.rename('tmp', 'f');
    await sleep(100);
    reply.release();
    await renaming;
    const file = await opening;
    await server.restart();
    await sleep(2 * LEASE);
    expect(await outcome(a.read(file).then(() => {}))).toBe('ok');
  }),
);

test(
  'a flock is free as soon as its holder has closed',
  withFile(NODELEG, async ({ a }) => {
    const [one, two] = [await a.open('f', O_RDWR), await a.open('f', O_RDWR)];
    await a.lock({ ...one, owner: 1001n }, 'write');
    await a.close(one);
    await new Promise(setImmediate);
    expect(await outcome(a.lock({ ...two, owner: 1002n }, 'write'))).toBe('ok');
  }),
);

test(
  'a late ACCESS reply does not restore a right',
  withFile({}, async ({ a, b, faults, mounts, sleep, at }) => {
    const node = await a.child(1, 'f');
    const reply = faults.holdReply('ACCESS');
    const asking = mounts[0].fs.access(callerOf(54321), node, 4);
    await reply.triggered;
    await b.setattr({ node: await b.child(1, 'f') }, { mode: 0o600 });
    writeFileSync(at('f'), 'secret');
    await a.read(await a.open('f', O_RDONLY));
    reply.release();
    await asking;
    await sleep(5000);
    a.caller = callerOf(54321);
    expect(await outcome(a.readFile('f'))).toBe('EACCES');
  }),
);

test.each([[true], [false]])(
  'a user who may only read gets no exclusive flock, with delegations %s',
  (delegations) =>
    withFile({ settings: { delegations } }, async ({ a, mounts }) => {
      await a.close(await a.open('f', O_RDWR));
      a.caller = callerOf(54321);
      await mounts[0].fs.access(a.caller, await a.child(1, 'f'), 4);
      expect(await outcome(a.lock(await a.open('f', O_RDONLY), 'write'))).toBe('EACCES');
    })(),
);

test(
  'a name that a change of ours hid is found in the end',
  withFile(NODELEG, async ({ a, b, faults, sleep }) => {
    let last;
    faults.intercept('CREATE', async (_, run) => {
      const r = await run();
      last = r.changeInfo.after;
      return r;
    });
    await a.mkdir('one');
    expect(await outcome(a.readFile('g'))).toBe('ENOENT');
    faults.intercept('CREATE', async (_, run) => {
      await b.writeFile('g', bytes('new'));
      const r = await run();
      return { ...r, changeInfo: { atomic: false, before: last, after: r.changeInfo.after } };
    });
    await a.mkdir('two');
    await sleep(600_000);
    await a.child(1, 'f');
    expect(await outcome(a.readFile('g'))).toBe('new');
  }),
);

test(
  'a create that fails after its OPEN leaves no open',
  withFile(NODELEG, async ({ a, faults, server, sleep }) => {
    await a.child(1, 'g');
    faults.fail('GETATTR', Status.IO);
    const result = await outcome(a.open('g', O_RDWR | constants.O_CREAT));
    await sleep(5000);
    expect([result, server.state().opens]).toEqual(['EIO', 0]);
  }),
);

test(
  'a file that is replaced while open survives a restart',
  withFile(NODELEG, async ({ a, server, sleep }) => {
    await a.writeFile('tmp', bytes('new'));
    const file = await a.open('f', O_RDONLY);
    await a.rename('tmp', 'f');
    await server.restart();
    await sleep(2 * LEASE);
    expect(await outcome(a.read(file))).toBe('old');
  }),
);

test(
  'a listing that is still growing is not shared with a second reader',
  withFile({ client: { maxResponse: 8192 } }, async ({ a, at, mounts: [{ fs }], faults }) => {
    for (let index = 0; index < 200; index++) linkSync(at('f'), at(`n${index}`));
    await fs.readdir(await fs.opendir(a.caller, 1), 0, () => false);
    const fromStart = faults.intercept('READDIR', (_, run) => run(), { when: ({ cookie }) => cookie === 0n });
    expect(await a.list('')).toHaveLength(201);
    expect(fromStart.hits).toBe(1);
  }),
);

test(
  'a file that another client has just moved can be moved back',
  withFile(NODELEG, async ({ a, b, at, directory, stored }) => {
    mkdirSync(at('d'));
    chmodSync(directory, 0o700);
    await a.writeFile('d/g', bytes('data'));
    await b.rename('d/g', 'moved');
    await a.list('');
    await a.rename('moved', 'd/g');
    expect(stored('d/g')).toBe('data');
  }),
);
