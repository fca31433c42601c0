import { constants, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { callerOf } from '../../model/kernel.ts';
import { inWorld, LEASE } from '../../model/world.ts';

const { O_RDONLY, O_RDWR, O_CREAT } = constants;
const bytes = (text) => Buffer.from(text);
const withFile = (setup, scenario) => () =>
  inWorld(setup, (world) => {
    writeFileSync(join(world.directory, 'f'), 'old');
    const [a, b] = world.mounts.map(({ kernel }) => kernel);
    return scenario({
      ...world,
      a,
      b,
      faults: world.server.faults,
      stored: () => readFileSync(join(world.directory, 'f'), 'utf8'),
    });
  });

/** A recall that went wrong would end too, but only with the lease. */
async function promptly(clock, work) {
  const start = clock.now();
  const result = await work;
  expect(clock.now() - start).toBeLessThan(LEASE / 4);
  return result;
}

test(
  'under a delegation, opens, reads, locks and closes make no call',
  withFile({}, async ({ a, faults, sleep }) => {
    await a.close(await a.open('f', O_RDWR));
    await a.readFile('f');
    await sleep(1000);
    const calls = faults.record();
    for (let round = 0; round < 100; round++) {
      const file = await a.open('f', O_RDWR);
      await a.lock(file, 'write');
      expect(String(await a.read(file))).toBe('old');
      await a.close(file);
    }
    expect(calls).toEqual([]);
  }),
);

test(
  'close is durable under a write delegation too',
  withFile({}, async ({ a, server, stored }) => {
    const file = await a.open('f', O_RDWR);
    await a.write(file, 0, Buffer.alloc(30_000, 'n'));
    await a.close(file);
    expect(server.state().delegations).toBe(1);
    await server.restart({ loseUnstable: true });
    expect(stored()).toBe('n'.repeat(30_000));
  }),
);

test.each(['shared', 'dedicated'])(
  'a recall over a %s backchannel hands over unflushed data, opens and locks',
  (backchannel) =>
    withFile({ client: { backchannel } }, async ({ a, b, server, clock, stored }) => {
      await a.close(await a.open('f', O_RDWR));
      const held = await a.open('f', O_RDWR);
      await a.lock(held, 'write');
      await a.write(held, 0, bytes('new'));
      expect([stored(), server.state().locks]).toEqual(['old', 0]);
      const other = await promptly(clock, b.open('f', O_RDWR));
      expect(String(await b.read(other))).toBe('new');
      await expect(b.lock(other, 'read')).rejects.toMatchObject({ code: 'EAGAIN' });
      expect(server.state()).toMatchObject({ opens: 2, locks: 1, delegations: 0, revoked: 0 });
    })(),
);

test.each([
  ['an open', 'f', O_RDONLY],
  ['a create', 'g', O_RDWR | O_CREAT],
])('a recall that overtakes the reply to %s is honoured', (_, name, flags) =>
  withFile({}, async ({ a, b, faults, server, clock, sleep }) => {
    const reply = faults.holdReply('OPEN');
    const opening = a.open(name, flags);
    await reply.triggered;
    expect(server.state().delegations).toBe(1);
    const writing = b.writeFile(name, bytes('new'));
    await sleep(300);
    reply.release();
    const file = await opening;
    await promptly(clock, writing);
    expect(String(await a.read(file))).toBe('new');
    expect(server.state().revoked).toBe(0);
  })(),
);

test(
  'a recall during a flush waits for the data',
  withFile({}, async ({ a, b, faults, server, clock, sleep }) => {
    const file = await a.open('f', O_RDWR);
    await a.write(file, 0, Buffer.alloc(40_000, 'n'));
    const write = faults.holdCall('WRITE', { skip: 2 });
    const closing = a.close(file);
    await write.triggered;
    const reading = b.readFile('f');
    await sleep(500);
    expect(server.state().delegations).toBe(1);
    write.release();
    expect(String(await promptly(clock, reading))).toBe('n'.repeat(40_000));
    await closing;
  }),
);

test(
  'a recall while the connection is down arrives once it is back',
  withFile({}, async ({ a, b, faults, server, mounts, clock }) => {
    const file = await a.open('f', O_RDWR);
    await a.write(file, 0, bytes('new'));
    mounts[0].silentUntil = clock.now() + 1500;
    faults.cutConnections();
    expect(String(await promptly(clock, b.readFile('f')))).toBe('new');
    expect(server.state().revoked).toBe(0);
  }),
);

test(
  'a revoked delegation is noticed, freed, and its cache dropped',
  withFile({}, async ({ a, faults, server, directory, sleep }) => {
    const file = await a.open('f', O_RDONLY);
    await a.read(file);
    expect(faults.revoke('delegations')).toBe(1);
    writeFileSync(join(directory, 'f'), 'new');
    await sleep(LEASE);
    expect(String(await a.read(file))).toBe('new');
    expect(server.state().revoked).toBe(0);
  }),
);

test(
  'locks taken under a delegation are reclaimed after a restart',
  withFile({}, async ({ a, b, server, sleep }) => {
    const held = await a.open('f', O_RDWR);
    await a.lock(held, 'write');
    await server.restart();
    await sleep(2 * LEASE);
    await expect(b.lock(await b.open('f', O_RDWR), 'write')).rejects.toMatchObject({ code: 'EAGAIN' });
    await a.write(held, 0, bytes('new'));
    await a.close(held);
  }),
);

test(
  'CB_GETATTR gives the unflushed size and a new change attribute',
  withFile({}, async ({ a, faults }) => {
    const file = await a.open('f', O_RDWR);
    const before = await faults.getattr('f');
    await a.write(file, 3, bytes('er'));
    const after = await faults.getattr('f');
    expect([before.size, after.size]).toEqual([3n, 5n]);
    expect(after.change).not.toBe(before.change);
  }),
);

test(
  'CB_GETATTR gives no new change attribute for what is flushed, since knfsd would overwrite the time that was set',
  withFile({}, async ({ a, faults, server, sleep }) => {
    const file = await a.open('f', O_RDWR);
    await a.write(file, 3, bytes('er'));
    await a.setattr(file, { mtime: 5_000_000_000n });
    await a.close(file);
    expect(server.state().delegations).toBe(1);
    await expect(faults.getattr('f')).rejects.toThrow('BADHANDLE');
    await sleep(1000);
    expect(server.state().delegations).toBe(0);
  }),
);

test(
  'CB_RECALL_ANY returns the least recently used',
  withFile({}, async ({ a, faults, server, directory, sleep }) => {
    for (const name of ['g', 'h']) writeFileSync(join(directory, name), name);
    for (const name of ['f', 'g', 'h', 'f']) await a.readFile(name);
    await faults.recallAny(1);
    await sleep(1000);
    expect(server.state().delegations).toBe(1);
    expect(faults.recall('f')).toBe(1);
  }),
);

test(
  'CB_NOTIFY_LOCK ends a wait for a lock before its next try',
  withFile({ settings: { delegations: false } }, async ({ a, b, clock, sleep }) => {
    const held = await a.open('f', O_RDWR);
    await a.lock(held, 'write');
    const waiting = b.lock(await b.open('f', O_RDWR), 'write', new AbortController().signal);
    // The tries are a second apart by now, and one has just been made.
    await sleep(1400);
    const start = clock.now();
    await a.lock(held, 'unlock');
    await waiting;
    expect(clock.now() - start).toBeLessThan(100);
  }),
);

test.each([
  ['rename', (a) => a.rename('f', 'g')],
  ['unlink', (a) => a.remove('unlink', 'f')],
  ['link', (a) => a.link('f', 'g')],
  ['chmod', async (a) => a.setattr({ node: await a.child(1, 'f') }, { mode: 0o600 })],
])('a delegation goes back before our own %s', (name, change) =>
  withFile({}, async ({ a, faults }) => {
    await a.readFile('f');
    const calls = faults.record();
    await change(a);
    const operation = { rename: 'RENAME', unlink: 'REMOVE', link: 'LINK', chmod: 'SETATTR' }[name];
    expect(calls.flat().filter((each) => each === 'DELEGRETURN' || each === operation)).toEqual([
      'DELEGRETURN',
      operation,
    ]);
  })(),
);

test(
  'delegations are kept while there is room, and the least recently used goes back',
  withFile({ settings: { maxDelegations: 2 } }, async ({ a, server, directory, sleep, faults }) => {
    writeFileSync(join(directory, 'g'), 'g');
    await a.readFile('f');
    await a.open('g', O_RDONLY);
    await sleep(120_000);
    expect(server.state().delegations).toBe(2);
    writeFileSync(join(directory, 'h'), 'h');
    await a.readFile('h');
    await sleep(1000);
    expect([faults.recall('f'), faults.recall('g'), faults.recall('h')]).toEqual([0, 1, 1]);
  }),
);

test(
  'no more than 4,096 delegations are kept',
  withFile(
    { server: { limits: { delegationsPerClient: 10_000 } } },
    async ({ a, server, directory, sleep }) => {
      const names = Array.from({ length: 4200 }, (_, index) => `n${index}`);
      for (const name of names) writeFileSync(join(directory, name), '');
      await a.list('');
      for (let start = 0; start < names.length; start += 50)
        await Promise.all(names.slice(start, start + 50).map((name) => a.readFile(name)));
      await sleep(1000);
      expect(server.state().delegations).toBe(4096);
    },
  ),
);

test(
  'an unmount leaves nothing on the server',
  withFile({}, async ({ a, server, unmount, stored }) => {
    const file = await a.open('f', O_RDWR);
    await a.lock(file, 'write');
    await a.write(file, 0, bytes('new'));
    await unmount();
    expect(server.state()).toMatchObject({ clients: 0, sessions: 0, opens: 0, locks: 0, delegations: 0 });
    expect(stored()).toBe('new');
  }),
);

test(
  "one user's delegation and cache give another user nothing",
  withFile({}, async ({ a, server }) => {
    await a.close(await a.open('private', O_RDWR | O_CREAT, 0o600));
    expect(server.state().delegations).toBe(1);
    a.caller = callerOf(54321);
    await expect(a.open('private', O_RDONLY)).rejects.toMatchObject({ code: 'EACCES' });
  }),
);

test(
  'a delegation whose grant was lost with a connection goes back when it is recalled',
  withFile({}, async ({ a, b, faults, server, clock }) => {
    faults.intercept('OPEN', async (_, run) => ({ ...(await run()), delegation: { kind: 'none' } }));
    await a.readFile('f');
    expect(server.state().delegations).toBe(1);
    await promptly(clock, b.writeFile('f', bytes('new')));
    expect(server.state().revoked).toBe(0);
  }),
);

test(
  'an open that is revoked while its CLOSE waits for a ride is freed',
  withFile({ settings: { delegations: false } }, async ({ a, faults, server, sleep }) => {
    await a.readFile('f');
    await sleep(1);
    expect(faults.revoke('opens')).toBe(1);
    await sleep(LEASE);
    expect(server.state().revoked).toBe(0);
  }),
);
