import { chmodSync, readdirSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Want } from '../../../src/protocol/operations/state.ts';
import { Status } from '../../../src/protocol/status.ts';
import { callerOf } from '../../model/kernel.ts';
import { ALWAYS, NEW_FILE, O_CREAT, O_RDONLY, O_RDWR, O_WRONLY, on, quirks } from './setting.ts';

const bytes = (text) => Buffer.from(text);
const WITHOUT_DELEGATIONS = { delegations: false };

test(
  'hundreds of files are open at once under a few open-owners',
  on({ like: 'efs' }, async ({ a, server, sleep }) => {
    const files = [];
    for (let index = 0; index < 150; index++) {
      files.push(await a.open(`n${index}`, index % 2 ? NEW_FILE : O_WRONLY | O_CREAT));
      files.push(await a.open(`n${index}`, O_RDONLY));
    }
    expect(server.state().opens).toBe(300);
    for (const file of files) await a.close(file);
    await sleep(1000);
    expect(server.state().opens).toBe(0);
  }),
);

test(
  'an open-owner is not used again while its CLOSE may still come',
  on(WITHOUT_DELEGATIONS, async ({ a, b, server, faults, sleep }) => {
    const held = faults.holdCall('CLOSE');
    await a.close(await a.open('f', O_RDWR));
    await held.triggered;
    const file = await a.open('f', O_RDWR);
    await a.lock(file, 'write');
    held.release();
    await sleep(1000);
    expect(server.state()).toMatchObject({ opens: 1, locks: 1 });
    await expect(b.lock(await b.open('f', O_RDWR), 'read')).rejects.toMatchObject({ code: 'EAGAIN' });
  }),
);

test(
  'a create that finds a file which another create has open gets an open of its own',
  on(WITHOUT_DELEGATIONS, async ({ a, server, sleep }) => {
    const first = await a.open('new', O_RDWR | O_CREAT);
    await a.lock(first, 'write');
    const second = await a.fs.create(a.caller, 1, 'new', O_RDWR | O_CREAT, 0o644, 0);
    expect(server.state().opens).toBe(2);
    await a.fs.release(second.handle);
    await sleep(1000);
    expect(server.state()).toMatchObject({ opens: 1, locks: 1 });
  }),
);

test(
  'without EXCLUSIVE4_1, an exclusive create is guarded, and knows its own file after a lost session',
  on({}, async ({ a, faults, status, path }) => {
    faults.fail('OPEN', Status.NOTSUPP);
    await a.close(await a.open('one', NEW_FILE, 0o600));
    expect((await status()).fileSystems[0].lacks).toContain('EXCLUSIVE4_1');
    await expect(a.open('one', NEW_FILE)).rejects.toMatchObject({ code: 'EEXIST' });
    faults.cutBeforeReply('OPEN').triggered.then(() => faults.dropSessions());
    await a.close(await a.open('two', NEW_FILE, 0o600));
    expect(statSync(path('two')).mode & 0o777).toBe(0o600);
    expect(Math.abs(statSync(path('two')).mtimeMs - Date.now())).toBeLessThan(600_000);
  }),
);

test(
  'without CLAIM_FH a file is opened by name, but never another that has taken the name',
  on({ ...quirks('no-claim-fh'), ...WITHOUT_DELEGATIONS }, async ({ a, server, faults, path, sleep }) => {
    const file = await a.open('f', O_RDWR);
    const calls = faults.record();
    await a.close(await a.open('f', O_RDONLY));
    expect(calls.flat().filter((name) => name === 'OPEN')).toHaveLength(1);
    renameSync(path('f'), path('g'));
    writeFileSync(path('f'), 'other');
    await expect(a.fs.open(a.caller, file.node, O_RDWR)).rejects.toMatchObject({ code: 'ESTALE' });
    await sleep(1000);
    expect(server.state().opens).toBe(1);
  }),
);

test(
  'a server that refuses wishes about delegations is spared them',
  on(
    {},
    async ({ a, faults }) => {
      const when = ({ shareAccess }) => (shareAccess & Want.MASK) !== 0;
      const refusals = faults.fail('OPEN', Status.INVAL, { ...ALWAYS, when });
      await a.writeFile('new', bytes('data'));
      expect([String(await a.readFile('f')), refusals.hits]).toEqual(['old', 1]);
    },
    { settings: { delegations: false } },
  ),
);

test.each([['no-delegation-claims'], ['no-claim-fh'], ['no-delegation-claims', 'no-claim-fh']])(
  'a recall keeps the locks where the server has the quirks %s %s',
  (...names) =>
    on(quirks(...names), async ({ a, b, server }) => {
      await a.close(await a.open('f', O_RDWR));
      await a.lock(await a.open('f', O_RDWR), 'write');
      expect(server.state()).toMatchObject({ locks: 0, delegations: 1 });
      await expect(b.lock(await b.open('f', O_RDWR), 'read')).rejects.toMatchObject({ code: 'EAGAIN' });
    })(),
);

test(
  'a lock under a read delegation goes to the server, and the delegation stays',
  on({ like: 'dcache' }, async ({ a, b, server }) => {
    await a.readFile('f');
    await a.lock(await a.open('f', O_RDONLY), 'read');
    expect(server.state()).toMatchObject({ locks: 1, delegations: 1 });
    await expect(b.lock(await b.open('f', O_RDWR), 'write')).rejects.toMatchObject({ code: 'EAGAIN' });
  }),
);

test(
  'a directory is renamed just after a file in it was closed, but not while that is open',
  on(quirks('busy-directories'), async ({ a, path }) => {
    await a.mkdir('d');
    const file = await a.open('d/f', NEW_FILE);
    await expect(a.rename('d', 'e')).rejects.toMatchObject({ code: 'EBUSY' });
    await a.close(file);
    await a.rename('d', 'e');
    expect(readdirSync(path('e'))).toEqual(['f']);
  }),
);

test(
  'under mandatory locks, each write goes with the lock on its range, through any descriptor',
  on({ ...quirks('mandatory-locks'), ...WITHOUT_DELEGATIONS }, async ({ a, stored }) => {
    const [first, second, other] = [
      await a.open('f', O_RDWR),
      await a.open('f', O_RDWR),
      await a.open('f', O_RDWR),
    ];
    await a.lock(first, 'write', undefined, 0n, 0n);
    await a.lock(second, 'write', undefined, 2n, 2n);
    await a.write(other, 0, bytes('X'));
    await a.write(other, 2, bytes('Y'));
    await a.close(other);
    expect(stored()).toBe('XlY');
  }),
);

test(
  "where stateids are bound to users, one user's delegation carries no other's I/O",
  { tags: ['root'] },
  on(quirks('bound-stateids'), async ({ a, server, path, stored }) => {
    chmodSync(path('.'), 0o755);
    await a.setattr(await a.open('f', O_RDWR), { mode: 0o666 });
    await a.close(await a.open('f', O_RDWR));
    expect(server.state().delegations).toBe(1);
    a.caller = callerOf(4321);
    await a.fs.setattr(a.caller, (await a.open('f', O_RDONLY)).node, { size: 0n }, undefined);
    await a.writeFile('f', bytes('new'));
    expect(stored()).toBe('new');
  }),
);

test.each([
  ['linked', (a) => a.link('f', 'g')],
  ['renamed', (a) => a.rename('f', 'g')],
])('a file that is %s, and so has another handle, keeps one cache', (_, change) =>
  on(quirks('several-handles'), async ({ a, sleep }) => {
    const first = await a.open('f', O_RDWR);
    await change(a);
    a.forgetAllBut([first.node]);
    await sleep(70_000);
    await a.list('');
    await a.write(first, 0, bytes('unflushed'));
    const second = await a.open('g', O_RDWR);
    expect([second.node, String(await a.read(second))]).toEqual([first.node, 'unflushed']);
  })(),
);

test(
  'a create that finds an open file under another handle shares its cache, and leaves no open',
  on(quirks('several-handles'), async ({ a, b, server, sleep }) => {
    const first = await a.open('f', O_RDWR);
    await b.link('f', 'g');
    const { node, handle } = await a.fs.create(a.caller, 1, 'g', O_RDWR | O_CREAT, 0o644, 0);
    expect(node).toBe(first.node);
    await a.close({ handle, owner: 9n });
    await a.close(first);
    await sleep(1000);
    expect(server.state().opens).toBe(0);
  }),
);

test(
  'what is written under one handle of a file is seen under another',
  on({ ...quirks('several-handles'), ...WITHOUT_DELEGATIONS }, async ({ a, server, sleep }) => {
    await a.link('f', 'g');
    a.forgetAllBut([]);
    expect(String(await a.readFile('f'))).toBe('old');
    const writer = await a.open('g', O_RDWR);
    const reader = await a.open('f', O_RDONLY);
    expect(reader.node).toBe(writer.node);
    await a.lock(writer, 'write');
    await a.close(reader);
    await sleep(1000);
    expect(server.state()).toMatchObject({ opens: 1, locks: 1 });
    await a.write(writer, 0, bytes('new'));
    await a.close(writer);
    expect(String(await a.readFile('f'))).toBe('new');
  }),
);

test(
  'a create that finds an empty file gives no right to read it',
  { tags: ['root'] },
  on({}, async ({ a, path }) => {
    writeFileSync(path('empty'), '');
    chmodSync(path('empty'), 0o333);
    chmodSync(path(''), 0o777);
    await expect(a.fs.create(callerOf(1501), 1, 'empty', O_RDWR | O_CREAT, 0o644, 0)).rejects.toMatchObject({
      code: 'EACCES',
    });
  }),
);
