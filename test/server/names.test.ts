import {
  chmodSync,
  chownSync,
  linkSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  renameSync,
  statSync,
  symlinkSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { userCredential } from '../../src/base/credential.ts';
import { type Attributes, attributeMask } from '../../src/protocol/attributes.ts';
import { READ, WRITE } from '../../src/protocol/operations/data.ts';
import {
  ACCESS,
  Access,
  CREATE,
  GETATTR,
  GETFH,
  LINK,
  LOOKUP,
  LOOKUPP,
  NVERIFY,
  PUTFH,
  READDIR,
  READLINK,
  REMOVE,
  RENAME,
  SAVEFH,
  SETATTR,
  VERIFY,
} from '../../src/protocol/operations/names.ts';
import { ShareAccess } from '../../src/protocol/operations/state.ts';
import { GETXATTR, SETXATTR } from '../../src/protocol/operations/xattr.ts';
import { ANONYMOUS_STATEID, READ_BYPASS_STATEID, ZERO_VERIFIER } from '../../src/protocol/types.ts';
import { alice, at, b, bob, outcome, scratchDirectory, setUp } from './fixture.ts';

const read = (stateid = ANONYMOUS_STATEID) => READ({ stateid, offset: 0n, count: 100 });
const writeX = WRITE({ stateid: ANONYMOUS_STATEID, offset: 0n, stable: 0, data: [Buffer.from('x')] });
const set = (attributes: Attributes) => SETATTR({ stateid: ANONYMOUS_STATEID, attributes });
const mkdir = (name: string, attributes = {}) =>
  CREATE({ type: { kind: 'directory' }, name: b(name), attributes });
const list = (cookie = 0n, maxcount = 4096) =>
  READDIR({
    cookie,
    cookieVerifier: ZERO_VERIFIER,
    dircount: 0,
    maxcount,
    attributes: attributeMask('size'),
  });
const change = GETATTR(attributeMask('change'));

describe('nothing reaches outside the export', () => {
  it.each([
    ['..', 'BADNAME'],
    ['.', 'BADNAME'],
    ['../outside', 'BADCHAR'],
    ['/etc', 'BADCHAR'],
    ['a\0b', 'BADCHAR'],
    ['', 'INVAL'],
    ['n'.repeat(256), 'NAMETOOLONG'],
  ])('not the name %j in any operation', async (text, status) => {
    const { peer, write } = await setUp();
    write('file');
    const name = b(text);
    const renames = [
      RENAME({ oldName: name, newName: b('new') }),
      RENAME({ oldName: b('file'), newName: name }),
    ];
    const open = peer.openRequest({ kind: 'null', name }, { how: { kind: 'unchecked', attributes: {} } });
    for (const request of [LOOKUP(name), mkdir(name), REMOVE(name), open, ...renames]) {
      expect(await outcome(peer.call([...at(''), SAVEFH()], request))).toBe(status);
    }
    expect(await outcome(peer.call([...at('file'), SAVEFH(), ...at('')], LINK(name)))).toBe(status);
  });

  it('not LOOKUPP from the root', async () => {
    const { peer, path } = await setUp();
    mkdirSync(path('directory'));
    expect(await peer.call([...at('directory'), LOOKUPP()], GETFH())).toBe(await peer.handle(''));
    expect(await outcome(peer.call(at(''), LOOKUPP()))).toBe('NOENT');
  });

  it('not a symbolic link to /etc', async () => {
    const { peer, path } = await setUp();
    symlinkSync('/etc', path('etc'));
    expect(await peer.call(at('etc'), READLINK())).toBe('/etc');
    expect(await outcome(peer.handle('etc/passwd'))).toBe('SYMLINK');
    expect(await outcome(peer.call(at('etc'), list()))).toBe('NOTDIR');
  });

  it('not a change made to a symbolic link', { tags: ['root'] }, async () => {
    const { peer, path } = await setUp();
    const outside = join(scratchDirectory(), 'outside');
    writeFileSync(outside, 'untouched');
    const before = statSync(outside, { bigint: true });
    symlinkSync(outside, path('link'));
    expect(await outcome(peer.open('link', { how: { kind: 'unchecked', attributes: { size: 0n } } }))).toBe(
      'SYMLINK',
    );
    for (const request of [read(), writeX, set({ size: 0n })]) {
      expect(await outcome(peer.call(at('link'), request))).toBe('SYMLINK');
    }
    await peer.call(
      at('link'),
      set({ mode: 0o777, owner: b('1501'), timeModifySet: { kind: 'client', time: 0n } }),
    );
    await outcome(peer.call(at('link'), SETXATTR({ option: 0, name: b('a'), value: Buffer.from('b') })));
    await peer.call([...at('link'), SAVEFH(), ...at('')], LINK(b('second')));
    expect(lstatSync(path('second')).isSymbolicLink()).toBe(true);
    expect(lstatSync(path('link')).uid).toBe(1501);
    expect(statSync(outside, { bigint: true })).toEqual(before);
  });

  it('not a directory that was moved out and swapped for a link to its new place', async () => {
    const { peer, path, write } = await setUp();
    const outside = join(scratchDirectory(), 'moved');
    mkdirSync(path('directory'));
    write('directory/file');
    const handles = [await peer.handle('directory'), await peer.handle('directory/file')];
    renameSync(path('directory'), outside);
    symlinkSync(outside, path('directory'));
    for (const handle of handles) expect(await outcome(peer.call([], PUTFH(handle)))).toBe('STALE');
  });

  it('not a directory that is swapped for a link in the middle of a COMPOUND', async () => {
    const { peer, path, faults } = await setUp();
    const outside = scratchDirectory();
    mkdirSync(path('directory'));
    const hold = faults.holdOperation('CREATE');
    const creating = peer.call(at('directory'), mkdir('new'));
    await hold.triggered;
    renameSync(path('directory'), path('aside'));
    symlinkSync(outside, path('directory'));
    hold.release();
    await creating;
    expect([readdirSync(outside), readdirSync(path('aside'))]).toEqual([[], ['new']]);
  });

  it('not a handle that is altered, cut short or from another export', async () => {
    const [{ peer, write }, other] = [await setUp(), await setUp()];
    write('file');
    const handle = await peer.handle('file');
    const forged = [...handle].flatMap((byte, index) => [
      handle.slice(0, index),
      handle.slice(0, index) + String.fromCharCode(byte.charCodeAt(0) ^ 1) + handle.slice(index + 1),
    ]);
    for (const one of [...forged, await other.peer.handle('')]) {
      expect(await outcome(peer.call([], PUTFH(b(one))))).toMatch(/^(STALE|BADHANDLE)$/);
    }
  });
});

describe('a file handle', () => {
  it('follows its file through renames, also those made straight in the directory, and through restarts', async () => {
    const { peer, server, path, write } = await setUp();
    mkdirSync(path('a/b'), { recursive: true });
    write('a/b/file', 'content');
    const on = [PUTFH(await peer.handle('a/b/file'))];
    const content = async () => (await peer.call(on, read())).data.toString();
    await peer.call([...at('a'), SAVEFH(), ...at('')], RENAME({ oldName: b('b'), newName: b('c') }));
    expect(await content()).toBe('content');
    linkSync(path('c/file'), path('a/other'));
    unlinkSync(path('c/file'));
    expect(await content()).toBe('content');
    await server.restart();
    await peer.connect();
    expect(await content()).toBe('content');
  });

  it('is stale once its file is gone, although a new file has the same name and inode number', async () => {
    const { peer, path, write } = await setUp();
    for (let round = 0; round < 20; round++) {
      write('file');
      const handle = await peer.handle('file');
      unlinkSync(path('file'));
      write('file');
      expect(await outcome(peer.call([], PUTFH(handle)))).toBe('STALE');
    }
  });
});

describe('permissions', () => {
  it("keep one user from another's 0600 file, whichever stateid is used", async () => {
    const { peer } = await setUp();
    const file = await peer.open('secret', {
      user: alice,
      how: { kind: 'guarded', attributes: { mode: 0o600 } },
    });
    expect(await outcome(peer.call(file.on, read(file.stateid), { user: alice }))).toBe('OK');
    expect(await outcome(peer.open('secret', { user: bob, access: ShareAccess.READ }))).toBe('ACCESS');
    const reads = [file.stateid, ANONYMOUS_STATEID, READ_BYPASS_STATEID].map(read);
    for (const request of [...reads, writeX, set({ size: 0n }), GETXATTR(b('a'))]) {
      expect(await outcome(peer.call(file.on, request, { user: bob }))).toBe('ACCESS');
    }
    for (const attributes of [{ mode: 0o666 }, { owner: b('1502') }]) {
      expect(await outcome(peer.call(file.on, set(attributes), { user: bob }))).toBe('PERM');
    }
    expect(await peer.call(file.on, ACCESS(Access.READ | Access.MODIFY), { user: bob })).toEqual({
      supported: 5,
      access: 0,
    });
  });

  it('make root nobody unless told otherwise', { tags: ['root'] }, async () => {
    const { peer, path, write } = await setUp({ rootSquash: undefined });
    write('secret', '', 0o660);
    expect(await outcome(peer.call(at('secret'), read()))).toBe('ACCESS');
    expect(await outcome(peer.call(at('secret'), read(), { user: userCredential(5, 5, [0]) }))).toBe(
      'ACCESS',
    );
    expect(await outcome(peer.call(at(''), mkdir('gift', { owner: '0' })))).toBe('PERM');
    const device = CREATE({
      type: { kind: 'character', device: { major: 1, minor: 3 } },
      name: b('null'),
      attributes: {},
    });
    expect(await outcome(peer.call(at(''), device))).toBe('PERM');
    await peer.call(at(''), mkdir('made'), { user: userCredential(0xffffffff, 0) });
    expect(statSync(path('made'))).toMatchObject({ uid: 65534, gid: 65534 });
  });

  it('count supplementary groups, the search right and the sticky bit', { tags: ['root'] }, async () => {
    const { peer, path, write } = await setUp();
    mkdirSync(path('team'), 0o770);
    write('team/file');
    chownSync(path('team'), 0, 77);
    chmodSync(path('team'), 0o1770);
    const user = userCredential(1501, 1501, [77]);
    expect(await outcome(peer.call(at('team/file'), read(), { user: alice }))).toBe('ACCESS');
    expect(await outcome(peer.call(at('team'), list(), { user: alice }))).toBe('ACCESS');
    expect(await outcome(peer.call(at('team/file'), read(), { user }))).toBe('OK');
    expect(await outcome(peer.call(at('team'), REMOVE(b('file')), { user }))).toBe('PERM');
  });

  it("end a program's set-user-ID when another user writes to it", async () => {
    const { peer, path, write } = await setUp();
    write('program', '', 0o6777);
    await peer.call(at('program'), writeX, { user: bob });
    expect(statSync(path('program')).mode & 0o7777).toBe(0o777);
  });

  it('allow no change to a read-only export', async () => {
    const { peer, write } = await setUp({ readOnly: true });
    write('file', 'kept');
    const rename = RENAME({ oldName: b('file'), newName: b('new') });
    for (const request of [mkdir('new'), REMOVE(b('file')), rename, set({ mode: 0o700 })]) {
      expect(await outcome(peer.call([...at(''), SAVEFH()], request))).toBe('ROFS');
    }
    expect(await outcome(peer.call(at('file'), writeX))).toBe('ROFS');
    expect(await outcome(peer.open('file'))).toBe('ROFS');
    expect(await outcome(peer.open('file', { access: ShareAccess.READ }))).toBe('OK');
  });
});

describe('attributes', () => {
  it('have a change attribute that rises with every change, and across a restart', async () => {
    const { peer, server, write } = await setUp();
    write('file');
    const changes = Array(50)
      .fill([writeX, set({ mode: 0o666 })])
      .flat();
    const seen = [];
    for (const request of changes) seen.push((await peer.call([...at('file'), request], change)).change);
    await server.restart();
    await peer.connect();
    seen.push((await peer.call([...at('file'), writeX], change)).change);
    expect(seen.filter((value, index) => value <= (seen[index - 1] ?? 0n))).toEqual([]);
  });

  it("report a directory's change attribute from just before and after a change", async () => {
    const { peer } = await setUp();
    const before = (await peer.call(at(''), change)).change;
    const { changeInfo } = await peer.call(at(''), mkdir('new'));
    expect(changeInfo).toEqual({ atomic: true, before, after: (await peer.call(at(''), change)).change });
  });

  it('are compared by VERIFY and NVERIFY, and refused when they cannot be set', async () => {
    const { peer, write } = await setUp();
    write('file', 'abc');
    const requests = [VERIFY({ size: 3n }), VERIFY({ size: 4n }), NVERIFY({ size: 3n })];
    const refused = [
      set({ acl: [] }),
      set({ fileid: 1n }),
      set({ owner: b('someone@example') }),
      set({ size: 1n << 63n }),
    ];
    const outcomes = [];
    for (const request of [...requests, ...refused])
      outcomes.push(await outcome(peer.call(at('file'), request)));
    expect(outcomes).toEqual(['OK', 'NOT_SAME', 'SAME', 'ATTRNOTSUPP', 'INVAL', 'BADOWNER', 'FBIG']);
  });
});

describe('READDIR', () => {
  it('lists each name once, byte for byte, while names are removed and the server restarts', async () => {
    const { peer, server, path } = await setUp();
    const names = Array.from({ length: 200 }, (_, index) => `caf\xe9 ${index}`);
    for (const name of names) writeFileSync(Buffer.from(path(name), 'latin1'), '');
    const seen: string[] = [];
    for (let cookie = 0n, eof = false; !eof; ) {
      const page = await peer.call(at(''), list(cookie, 1000));
      ({ eof } = page);
      cookie = page.entries.at(-1)?.cookie ?? cookie;
      seen.push(...page.entries.map(({ name }) => name));
      for (const { name } of page.entries.slice(5)) await peer.call(at(''), REMOVE(name));
      await server.restart();
      await peer.connect();
    }
    expect(seen.sort()).toEqual(names.sort());
  });

  it('refuses a reserved cookie, and a reply too small for one entry', async () => {
    const { peer, write } = await setUp();
    write('file');
    expect(await outcome(peer.call(at(''), list(2n)))).toBe('BAD_COOKIE');
    expect(await outcome(peer.call(at(''), list(0n, 24)))).toBe('TOOSMALL');
  });
});
