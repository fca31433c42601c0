import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { ALWAYS, NEW_FILE, O_CREAT, O_RDONLY, O_RDWR, on, quirks } from './setting.ts';

const HELD = { code: 'EAGAIN' };

test(
  'a LOCK that waits for our own read delegation does not hold up its return',
  on(quirks('read-delegations-only'), async ({ a, b, server, faults, logged }) => {
    const file = await a.open('f', O_RDONLY);
    expect(server.state().delegations).toBe(1);
    // As a server with mandatory locks must (RFC 8881 section 18.10.4).
    faults.fail('LOCK', Status.DELAY, { ...ALWAYS, when: () => faults.recall('f') > 0 });
    await a.lock(file, 'read');
    expect(logged('revoked')).toEqual([]);
    await expect(b.lock(await b.open('f', O_RDWR), 'write')).rejects.toMatchObject(HELD);
  }),
);

test(
  'a create does not keep an open that it joined, and that was closed before its reply came',
  on({}, async ({ a, b, faults, sleep }) => {
    const first = await a.open('new', O_RDWR | O_CREAT);
    const held = faults.holdReply('OPEN');
    const creating = a.fs.create(a.caller, 1, 'new', O_RDWR | O_CREAT, 0o644, 0);
    await held.triggered;
    await a.close(first);
    await sleep(1000);
    held.release();
    await a.lock({ handle: (await creating).handle, owner: 77n }, 'write');
    await expect(b.lock(await b.open('new', O_RDWR), 'read')).rejects.toMatchObject(HELD);
  }),
);

test.each([
  ['renamed', (a) => a.rename('d/f', 'g')],
  ['moved with its directory', (a) => a.rename('d', 'e')],
  ['removed', (a) => a.remove('unlink', 'd/f')],
  ['replaced', (a) => a.rename('f', 'd/f')],
])('an open file that we have %s keeps its data and lock when its handle expires', (_, change) =>
  on(quirks('volatile-handles'), async ({ a, server, logged }) => {
    await a.mkdir('d');
    const file = await a.open('d/f', NEW_FILE);
    await a.lock(file, 'write');
    await a.write(file, 0, Buffer.from('kept'));
    await change(a);
    await server.restart();
    await a.write(file, 4, Buffer.from(' too'));
    await a.fs.fsync(file.handle);
    expect([String(await a.read(file)), logged('lost')]).toEqual(['kept too', []]);
  })(),
);

test(
  'without CLAIM_FH, an open file that we have replaced is opened again under its silly name',
  on({ ...quirks('no-claim-fh'), delegations: false }, async ({ a, server }) => {
    const file = await a.open('f', O_RDONLY);
    await a.writeFile('g', Buffer.from('new'));
    await a.rename('g', 'f');
    // flock needs no writable descriptor, but the server needs such an open.
    await a.lock(file, 'write');
    expect(server.state().locks).toBe(1);
  }),
);

test(
  'where locks are not merged, two that touch can each be unlocked after a reclaim',
  on({ ...quirks('whole-locks'), delegations: false }, async ({ a, server }) => {
    const file = await a.open('f', O_RDWR);
    await a.lock(file, 'write', undefined, 0n, 9n);
    await a.lock(file, 'write', undefined, 10n, 19n);
    await server.restart();
    await a.lock(file, 'unlock', undefined, 0n, 9n);
    await a.lock(file, 'unlock', undefined, 10n, 19n);
  }),
);

test(
  'an exclusive create on a persistent session is GUARDED4 from the start',
  on(quirks('no-exclusive-create'), async ({ a, faults }) => {
    const kinds = [];
    faults.intercept('OPEN', (args, run) => kinds.push(args.how.how?.kind) && run());
    await a.open('new', NEW_FILE);
    expect(kinds).toEqual(['guarded']);
  }),
);

test(
  'a silly name is removed though its directory has a renewed handle, and the kernel has forgotten it',
  on(quirks('volatile-handles'), async ({ a, server, path, sleep }) => {
    await a.mkdir('d');
    await server.restart();
    const file = await a.open('d/f', NEW_FILE);
    await a.remove('unlink', 'd/f');
    a.forgetAllBut([file.node]);
    await a.close(file);
    await sleep(1000);
    expect(readdirSync(path('d'))).toEqual([]);
  }),
);

test(
  'a delegation from before a restart, in a create that ends after it, covers no lock',
  on({}, async ({ a, b, server, faults, sleep }) => {
    await a.readFile('f');
    await a.fs.lookup(a.caller, 1, 'new');
    faults.fail('GETFH', Status.DELAY);
    const creating = a.fs.create(a.caller, 1, 'new', O_RDWR | O_CREAT, 0o644, 0);
    await sleep(50);
    await server.restart();
    await a.lock({ handle: (await creating).handle, owner: 77n }, 'write');
    await expect(b.lock(await b.open('new', O_RDWR), 'read')).rejects.toMatchObject(HELD);
  }),
);
