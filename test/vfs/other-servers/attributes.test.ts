import { chmodSync, mkdirSync, readdirSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { attributeNames } from '../../../src/protocol/attributes.ts';
import { Access } from '../../../src/protocol/operations/names.ts';
import { Status } from '../../../src/protocol/status.ts';
import { uncheckedTime } from '../../../src/protocol/types.ts';
import { callerOf } from '../../model/kernel.ts';
import { ALWAYS, NEW_FILE, O_RDONLY, O_RDWR, on, quirks } from './setting.ts';

const bytes = (text) => Buffer.from(text);

test(
  "a file system's limits are its own, and status shows each",
  on(quirks('pseudo-root'), async ({ a, path, status, faults }) => {
    mkdirSync(path('export'));
    await a.list('');
    await a.writeFile('export/big', Buffer.alloc(5000));
    const file = await a.open('export/big', O_RDWR);
    faults.fail('ALLOCATE', Status.NOTSUPP);
    await expect(a.fs.fallocate(file.handle, 0, 0n, 9000n)).rejects.toMatchObject({ code: 'ENOTSUP' });
    await a.fs.setxattr(a.caller, file.node, 'user.a', bytes('b'), 0);
    expect((await status()).fileSystems).toMatchObject([
      {
        path: '.',
        maxFileSize: '512',
        lacks: expect.arrayContaining(['links', 'xattrs', 'time_create']),
        extensions: { ALLOCATE: { kind: 'native' } },
      },
      { path: 'export', lacks: ['acl'], extensions: { ALLOCATE: { kind: 'absent' } } },
    ]);
  }),
);

test(
  'no attribute is asked for or set that the file system lacks',
  on({ like: 'minimal' }, async ({ a, faults, stored }) => {
    const asked = new Set();
    const note = (args, run) => {
      for (const name of attributeNames(args.attributes ?? args)) asked.add(name);
      return run();
    };
    for (const name of ['GETATTR', 'READDIR']) faults.intercept(name, note, ALWAYS);
    await a.mkdir('d');
    const file = await a.open('d/f', NEW_FILE);
    await a.write(file, 0, bytes('data'));
    await a.setattr(file, { mode: 0o600, uid: 1, mtime: 5n, size: 3n });
    await a.close(file);
    await a.fs.statfs(a.caller, 1);
    expect([await a.list('d'), stored('d/f')]).toEqual([['f'], 'dat']);
    expect([...asked].sort()).toEqual(['change', 'filehandle', 'fsid', 'rdattrError', 'size', 'type']);
  }),
);

test(
  'odd attributes fail no reply',
  on({ like: 'freebsd' }, async ({ a, faults, logged }) => {
    for (let index = 0; index < 8; index++) await a.close(await a.open(`n${index}`, NEW_FILE));
    const odd = { timeModify: uncheckedTime(7n, 0xffffffff), owner: 'x'.repeat(2000) };
    faults.intercept('GETATTR', async (_, run) => ({ ...(await run()), ...odd }), ALWAYS);
    const { node } = await a.open('f', O_RDONLY);
    expect(await a.fs.getattr(a.caller, node)).toMatchObject({ mtime: 7_999_999_999n, uid: 65534, size: 3n });
    expect([(await a.list('')).length, logged('decoded')]).toEqual([9, []]);
  }),
);

test(
  'of many chowns at once, each is tried again with names',
  { tags: ['root'] },
  on(quirks('named-owners'), async ({ a, path }) => {
    const files = [];
    for (let index = 0; index < 8; index++) files.push(await a.open(`n${index}`, NEW_FILE));
    await Promise.all(files.map((file) => a.setattr(file, { uid: 1 })));
    expect(files.map((_, index) => statSync(path(`n${index}`)).uid)).toEqual(Array(8).fill(1));
  }),
);

test.each([
  ['has', []],
  ['lacks', ['required-attributes']],
])('a change attribute that shrinks hides no write from an open, where the server %s times', (_, more) =>
  on({ ...quirks('opaque-change', ...more), delegations: false }, async ({ a, b, faults, sleep }) => {
    for (let round = 0; round < 12; round++) {
      const { node } = await a.open('f', O_RDONLY);
      await sleep(100_000);
      // The reply to a stat from before the write arrives while the open waits for its own.
      const stat = faults.holdReply('GETATTR');
      const statting = a.fs.getattr(a.caller, node);
      await stat.triggered;
      await sleep(50);
      await b.writeFile('f', bytes(`round ${round + 10}`));
      const open = faults.holdReply('OPEN');
      const opening = a.fs.open(a.caller, node, O_RDONLY);
      await open.triggered;
      stat.release();
      await statting;
      open.release();
      const { handle, keepCache } = await opening;
      if (!keepCache) a.dropPages(node);
      expect(String(await a.read({ node, handle, flags: 0 }))).toBe(`round ${round + 10}`);
    }
  })(),
);

test(
  'a right that the server cannot judge goes by the mode, and opens no cache',
  { tags: ['root'] },
  on({}, async ({ a, faults, path }) => {
    chmodSync(path('.'), 0o755);
    faults.intercept('ACCESS', (asked, run) => run(asked & Access.LOOKUP), ALWAYS);
    const { node } = await a.open('f', O_RDWR);
    await a.fs.access(a.caller, node, 6);
    expect(await a.list('')).toEqual(['f']);
    a.caller = callerOf(4321);
    await expect(a.fs.access(a.caller, node, 2)).rejects.toMatchObject({ code: 'EACCES' });
    for (const name of ['OPEN', 'READDIR']) faults.fail(name, Status.ACCESS, ALWAYS);
    await a.fs.access(a.caller, node, 4);
    await expect(a.readFile('f')).rejects.toMatchObject({ code: 'EACCES' });
    await expect(a.list('')).rejects.toMatchObject({ code: 'EACCES' });
  }),
);

test(
  'where case is ignored, no spelling of a name is kept as missing or as present',
  on(quirks('case-insensitive'), async ({ a }) => {
    expect(await a.fs.lookup(a.caller, 1, 'README')).toBe(0);
    await a.writeFile('readme', bytes('text'));
    expect(String(await a.readFile('README'))).toBe('text');
    await a.remove('unlink', 'readme');
    expect(await a.child(1, 'README')).toBeUndefined();
  }),
);

test(
  'a directory is emptied while it is listed, though each change voids the cookies',
  on(
    quirks('changing-cookie-verifier'),
    async ({ a, path }) => {
      for (let index = 0; index < 500; index++) writeFileSync(path(`file-${index}`), '');
      const handle = await a.fs.opendir(a.caller, 1);
      for (let position = 2n, names = ['']; names.length > 0; ) {
        names = [];
        await a.fs.readdir(handle, position, ({ name, next }) => {
          position = next;
          return names.push(name) > 0;
        });
        for (const name of names) await a.remove('unlink', name);
      }
      expect(readdirSync(path('.'))).toEqual([]);
    },
    { client: { maxResponse: 8192 } },
  ),
);

test(
  'without file IDs, an expired handle is renewed for a directory, and never for a file that may be another',
  on({ like: 'minimal' }, async ({ a, server, stored }) => {
    await a.mkdir('d');
    await a.writeFile('d/f', bytes('one'));
    const [directory, file] = [await a.child(1, 'd'), await a.open('d/f', O_RDWR)];
    await server.restart();
    await a.write(file, 0, bytes('two'));
    await expect(a.close(file)).rejects.toMatchObject({ code: 'ESTALE' });
    await a.writeFile('d/f', bytes('three'));
    expect([stored('d/f'), await a.child(1, 'd', true)]).toEqual(['three', directory]);
  }),
);

test(
  'handles that expire are renewed, and open files and locks stay',
  on(quirks('volatile-handles'), async ({ a, b, server, stored, path, sleep }) => {
    await a.mkdir('d');
    const file = await a.open('d/f', NEW_FILE);
    const directory = await a.child(1, 'd');
    await a.lock(file, 'write');
    await a.write(file, 0, bytes('kept'));
    await server.restart();
    await a.fs.fsync(file.handle);
    expect([stored('d/f'), await a.list(''), await a.child(1, 'd', true)]).toEqual([
      'kept',
      ['d', 'f'],
      directory,
    ]);
    await expect(b.lock(await b.open('d/f', O_RDWR), 'read')).rejects.toMatchObject({ code: 'EAGAIN' });
    await a.close(file);

    const replaced = await a.open('f', O_RDWR);
    await sleep(1000);
    writeFileSync(path('g'), 'other');
    renameSync(path('g'), path('f'));
    await server.restart();
    await a.write(replaced, 0, bytes('wrong'));
    await expect(a.close(replaced)).rejects.toMatchObject({ code: 'ESTALE' });
    expect(stored()).toBe('other');
  }),
);
