import { once } from 'node:events';
import { chmodSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { finished, pipeline } from 'node:stream/promises';
import { describe, expect, test, vi } from 'vitest';
import * as entry from '../../src/index.ts';
import { Status } from '../../src/protocol/status.ts';
import { freePort, waitFor } from '../support/index.js';
import { codeOf, roundTrips, startRig } from './rig.ts';

const MIB = 1 << 20;
const ALWAYS = { times: Infinity };
const numbers = (count: number) => Array.from({ length: count }, (_, index) => `${index}`);

test('the package exports `connect` and nothing else', () => {
  expect(Object.keys(entry)).toEqual(['connect']);
});

describe('errors', () => {
  test("have the fields and the words of Node's", async () => {
    const nfs = await (await startRig()).connect();
    await expect(nfs.rename('a', 'b\n')).rejects.toMatchObject({
      message: "ENOENT: no such file or directory, rename 'a' -> 'b\\x0a'",
      ...{ code: 'ENOENT', errno: -2, syscall: 'rename', path: 'a', dest: 'b\n' },
    });
    await expect(nfs.readFile('/')).rejects.toMatchObject({ code: 'EISDIR', syscall: 'read', path: '/' });
  });

  test('of a directory that may not be searched come before those of the last names', async () => {
    const nfs = await (await startRig()).connect();
    await nfs.mkdir('closed', { mode: 0o600 });
    await nfs.chmod('/', 0o755);
    const other = nfs.as({ uid: 1501 });
    expect(await codeOf(other.writeFile('closed/new/', ''))).toBe('EACCES');
    expect(await codeOf(other.mkdir(`closed/${'x'.repeat(256)}`))).toBe('EACCES');
    expect(await codeOf(other.rename('missing', 'closed/new'))).toBe('EACCES');
    expect(await codeOf(other.rename('closed/old', 'missing/new'))).toBe('EACCES');
  });

  test('of a bad argument come before anything is changed', async () => {
    const rig = await startRig();
    const nfs = await rig.connect();
    rig.put('kept', 'data');
    const calls = [
      nfs.writeFile('kept', 7),
      nfs.writeFile('kept', ['a', 7]),
      nfs.writeFile('kept', 'x', 'klingon'),
      nfs.writeFile('kept\0', 'x'),
      nfs.writeFile('kept', 'x', { timeout: 0 }),
      nfs.writeFile('kept', 'x', { signal: {} }),
      nfs.open('kept', 'rw'),
      nfs.truncate('kept', -1),
      nfs.close({ timeout: -1 }),
    ];
    for (const code of await Promise.all(calls.map(codeOf)))
      expect(code).toMatch(/^ERR_(INVALID_ARG|OUT_OF)/);
    expect(await nfs.readFile('kept', 'utf8')).toBe('data');
  });

  test('of connect name the cause', async () => {
    const rig = await startRig();
    await expect(rig.connect({}, '/missing')).rejects.toMatchObject({ code: 'ENOENT', syscall: 'connect' });
    await expect(rig.connect({ options: 'sofft' })).rejects.toThrow(/sofft.*soft/);
    expect(await codeOf(entry.connect(`nfs://127.0.0.1:${await freePort()}/`))).toBe('ECONNREFUSED');
    rig.proxy.silence();
    expect(await codeOf(rig.connect({ timeout: 100 }))).toBe('ETIMEDOUT');
  });
});

test('no path and no link leads out of what was connected', async () => {
  const rig = await startRig();
  rig.put('secret', 'outside');
  rig.put('inner/secret', 'inside');
  symlinkSync('../..', `${rig.directory}/inner/up`);
  symlinkSync('/secret', `${rig.directory}/inner/absolute`);
  symlinkSync('../made', `${rig.directory}/inner/dangling`);
  symlinkSync('loop', `${rig.directory}/inner/loop`);
  const nfs = await rig.connect({}, '/inner');
  for (const path of ['../secret', '/../../secret', 'up/secret', 'up/../up/secret', 'absolute'])
    expect([await nfs.readFile(path, 'utf8'), await nfs.realpath(path)]).toEqual(['inside', '/secret']);
  await nfs.writeFile('dangling', 'x');
  const refused = [nfs.stat('loop'), nfs.rm('..', { recursive: true }), nfs.rm('up/', { recursive: true })];
  expect(await Promise.all(refused.map(codeOf))).toEqual(['ELOOP', 'ENOTEMPTY', 'ENOTDIR']);
  expect([readdirSync(rig.directory).sort(), rig.content('inner/made')]).toEqual([['inner', 'secret'], 'x']);
  const strict = await rig.connect({ options: 'nosymfollow' }, '/inner');
  expect(await codeOf(strict.readFile('absolute'))).toBe('ELOOP');
  expect(rig.proxy.count('LOOKUPP')).toBe(0);
});

describe("the mount's promises", () => {
  test('an open sees what another client has closed, made or put in its place', async () => {
    const rig = await startRig();
    const [a, b] = [await rig.connect(), await rig.connect()];
    expect(await codeOf(b.readFile('file'))).toBe('ENOENT');
    for (const content of ['one', 'two, longer', '3']) {
      await a.writeFile('file', content);
      expect(await b.readFile('file', 'utf8')).toBe(content);
      await a.writeFile('new', `${content}!`);
      await a.rename('new', 'file');
      expect(await text(b.createReadStream('file'))).toBe(`${content}!`);
    }
  });

  test('data is stable when writeFile returns and when a stream finishes', async () => {
    const rig = await startRig();
    const nfs = await rig.connect();
    rig.faults.trackUnstable();
    const data = Buffer.alloc(3 * MIB, 'stable');
    await nfs.writeFile('whole', data);
    await once(nfs.createWriteStream('streamed').end(data), 'finish');
    rig.faults.settleUnstable(true);
    for (const name of ['whole', 'streamed']) expect(rig.content(name) === `${data}`).toBe(true);
  });

  test('refused data fails writeFile, a stream, a handle and the close of the connection', async () => {
    const rig = await startRig();
    const nfs = await rig.connect();
    rig.faults.fail('WRITE', Status.NOSPC, ALWAYS);
    const [closed, forgotten] = [await nfs.open('closed', 'w'), await nfs.open('forgotten', 'w')];
    await Promise.all([closed.write('x'), forgotten.write('x')]);
    const calls = [nfs.writeFile('a', 'x'), pipeline(['x'], nfs.createWriteStream('b')), closed.close()];
    expect(await Promise.all(calls.map(codeOf))).toEqual(['ENOSPC', 'ENOSPC', 'ENOSPC']);
    await expect(nfs.close()).rejects.toMatchObject({ code: 'ENOSPC', path: 'forgotten' });
    expect(await codeOf(nfs.stat('/'))).toBe('ENOTCONN');
  });

  test('one user gets nothing from the cache that another filled', { tags: ['root'] }, async () => {
    const rig = await startRig();
    chmodSync(rig.directory, 0o777);
    const ann = await rig.connect({ uid: 1026, gid: 100 });
    const bob = ann.as({ uid: 1027, gid: 101 });
    await ann.mkdir('private', 0o700);
    await Promise.all([ann.writeFile('private/file', 'x'), ann.writeFile('own', 'x', { mode: 0o600 })]);
    await Promise.all([ann.readFile('own'), ann.readdir('private'), bob.writeFile('bobs', '')]);
    const calls = [
      bob.readFile('own'),
      bob.stat('private/file'),
      bob.readdir('private'),
      bob.writeFile('own', ''),
    ];
    expect(await Promise.all(calls.map(codeOf))).toEqual(['EACCES', 'EACCES', 'EACCES', 'EACCES']);
    await bob.close();
    expect(await ann.stat('bobs')).toMatchObject({ uid: 1027, gid: 101 });
    const byOption = await rig.connect({ options: 'uid=1026,gid=100' });
    expect(await byOption.stat('private/file')).toMatchObject({ uid: 1026, gid: 100 });
    expect(await codeOf(byOption.as({ uid: 1027 }).readFile('own'))).toBe('EACCES');
  });

  test.each(['cuts', 'DELAY', 'a restart'])(
    'calls that travel together run once through %s',
    async (fault) => {
      const rig = await startRig({ leaseSeconds: 1 });
      const nfs = await rig.connect();
      let seen = 0;
      if (fault === 'DELAY')
        for (const name of ['CREATE', 'WRITE', 'RENAME']) rig.faults.fail(name, Status.DELAY, { times: 3 });
      rig.proxy.onReply = (_, { operations }) => {
        const change = ['CREATE', 'WRITE', 'RENAME'].some((name) => operations.includes(name));
        if (fault === 'cuts' && change && [1, 9, 20].includes(++seen)) return 'cut';
        if (fault === 'a restart' && operations.includes('RENAME') && ++seen === 1)
          return rig.server.restart().then(() => 'cut');
      };
      const work = async (name: string) => {
        await nfs.mkdir(name);
        await nfs.writeFile(`${name}/new`, name, { flag: 'wx' });
        await nfs.rename(`${name}/new`, `${name}/file`);
        await nfs.appendFile('log', `${name}\n`);
      };
      await Promise.all(numbers(40).map(work));
      for (const name of numbers(40)) expect(rig.content(`${name}/file`)).toBe(name);
      expect(rig.content('log').trim().split('\n').sort()).toEqual(numbers(40).sort());
      expect(nfs.stats().reconnects + nfs.stats().delays).toBeGreaterThan(0);
    },
  );
});

test('1,000 small files are written, read and removed in tens of round trips', async () => {
  const rig = await startRig({ delegations: false });
  const names = numbers(1000).map((name) => `some/where/${name}`);
  rig.put('some/where/else');
  const counts = [];
  const steps = [
    (nfs, name) => nfs.writeFile(name, name),
    async (nfs, name) => expect(await nfs.readFile(name, 'utf8')).toBe(name),
    (nfs, name) => nfs.unlink(name),
  ];
  for (const step of steps) {
    const nfs = await rig.connect();
    rig.proxy.reset();
    const trips = await roundTrips(rig.proxy, () => Promise.all(names.map((name) => step(nfs, name))));
    counts.push({ trips, calls: rig.proxy.count() });
    await nfs.close();
  }
  for (const { trips, calls } of counts)
    expect([trips < 30, calls < 600], JSON.stringify(counts)).toEqual([true, true]);
});

describe('a call that the program gives up on', () => {
  test('ends with its signal or its timeout, and many can share one signal without a warning', async () => {
    const rig = await startRig();
    const nfs = await rig.connect();
    const warned = vi.spyOn(process, 'emitWarning');
    const stop = new AbortController();
    rig.proxy.silence();
    const aborted = numbers(20).map((name) =>
      nfs.readFile(name, { signal: stop.signal }).catch((error) => error),
    );
    const stream = finished(nfs.createReadStream('x', { signal: stop.signal })).catch((error) => error);
    await expect(nfs.stat('x', { timeout: 50 })).rejects.toMatchObject({
      code: 'ETIMEDOUT',
      syscall: 'stat',
    });
    stop.abort('why');
    for (const error of await Promise.all([...aborted, stream]))
      expect(error).toMatchObject({ name: 'AbortError', code: 'ABORT_ERR', cause: 'why' });
    expect(warned).not.toHaveBeenCalled();
    warned.mockRestore();
    rig.proxy.resume();
    expect(await nfs.readdir('/')).toEqual([]);
  });

  test.each(['OPEN', 'SETATTR', 'WRITE'])(
    'at its %s cannot land on top of a later one',
    async (operation) => {
      const rig = await startRig({ delegations: false });
      rig.put('file', 'old');
      const nfs = await rig.connect();
      const held = rig.proxy.hold(operation);
      const stop = new AbortController();
      const first = codeOf(nfs.writeFile('file', 'the first', { signal: stop.signal }));
      await held.arrived;
      stop.abort();
      expect(await first).toBe('ABORT_ERR');
      const second = nfs.writeFile('file', 'second');
      await Promise.all([nfs.statfs('/'), nfs.readdir('/')]);
      held.release();
      await second;
      await nfs.close();
      expect(rig.content('file')).toBe('second');
      expect(rig.proxy.count('CLOSE')).toBe(rig.proxy.count('OPEN'));
    },
  );

  test('leaves its buffer alone', async () => {
    const rig = await startRig();
    rig.put('file', Buffer.alloc(MIB, 'x'));
    const handle = await (await rig.connect()).open('file');
    const held = rig.proxy.hold(({ operations }) => operations.some((name) => name.startsWith('READ')));
    const [buffer, stop] = [Buffer.alloc(10), new AbortController()];
    const reading = codeOf(handle.read(buffer, { signal: stop.signal }));
    await held.arrived;
    stop.abort();
    expect(await reading).toBe('ABORT_ERR');
    held.release();
    await handle.close();
    expect(buffer).toEqual(Buffer.alloc(10));
  });
});

test('streams apply back-pressure, and honour start and end', async () => {
  const rig = await startRig();
  const nfs = await rig.connect({ options: 'cachesize=16M' });
  let made = 0;
  const source = Readable.from(
    (function* () {
      for (; made < 40; made++) yield Buffer.alloc(MIB, made);
    })(),
    { highWaterMark: 1 },
  );
  const held = rig.proxy.hold('COMMIT');
  const writing = pipeline(source, nfs.createWriteStream('large'));
  await held.arrived;
  await waitFor(() => nfs.stats().cache.dirtyBytes > 9 * MIB);
  await nfs.statfs('/');
  expect(made).toBeLessThan(20);
  held.release();
  await writing;
  const reader = await rig.connect({ options: 'cachesize=16M' });
  const stream = reader.createReadStream('large');
  await once(stream, 'readable');
  await reader.statfs('/');
  expect([stream.bytesRead <= MIB, reader.stats().bytesReceived < 16 * MIB]).toEqual([true, true]);
  await once(stream.destroy(), 'close');
  expect(await text(reader.createReadStream('large', { start: 33 * MIB - 1, end: 33 * MIB }))).toBe(' !');
});

describe('a handle', () => {
  test('locks against other clients and other locks of its own, and publishes at unlock', async () => {
    const rig = await startRig();
    const [a, b] = [await rig.connect(), await rig.connect()];
    await a.writeFile('count', '0');
    const [mine, theirs] = [await a.open('count', 'r+'), await b.open('count', 'r+')];
    const raise = async (handle) => {
      const lock = await handle.lock();
      const { buffer, bytesRead } = await handle.read({ position: 0 });
      await handle.write(`${Number(buffer.toString('utf8', 0, bytesRead)) + 1}`, 0);
      await lock.unlock();
    };
    await Promise.all([mine, theirs, mine, theirs, mine].map(raise));
    expect(rig.content('count')).toBe('5');

    await mine.lock({ start: 0, length: 1, shared: true });
    const tries = [{ wait: false }, { timeout: 100 }, { shared: true, wait: false }, { start: 1 }];
    const outcomes = [];
    for (const options of tries) outcomes.push(await codeOf(theirs.lock({ length: 1, ...options })));
    expect(outcomes).toEqual(['EAGAIN', 'ETIMEDOUT', 'ok', 'ok']);
    const waiting = codeOf(mine.lock({ start: 1 }));
    await mine.close();
    expect(await waiting).toBe('EBADF');
    await theirs.close();
    await (await a.open('count', 'r+')).lock({ wait: false });
  });

  test('prefetches on advice, and initializes blocks on the server', async () => {
    const rig = await startRig();
    const nfs = await rig.connect();
    const handle = await nfs.open('table', 'w+');
    await handle.initialize({ blockSize: 4096, blocks: 256, pattern: 'a,b%', patternAt: 8 });
    const stored = readFileSync(`${rig.directory}/table`);
    expect([stored.length, `${stored.subarray(4104, 4108)}`, rig.proxy.bytes < MIB / 8]).toEqual([
      MIB,
      'a,b%',
      true,
    ]);
    await handle.advise('prefetch');
    rig.proxy.reset();
    expect((await handle.readFile()).equals(stored)).toBe(true);
    expect(rig.proxy.bytes).toBeLessThan(4096);
    await expect(handle.advise(['random', 'sequential_cache'])).rejects.toThrow(/EINVAL.*contradict/);
  });

  test('keeps a file that is removed, and a name that is not UTF-8 survives', async () => {
    const rig = await startRig();
    const nfs = await rig.connect();
    const name = Buffer.from([0xff, 0xfe]);
    await nfs.writeFile(name, 'still here');
    expect(await nfs.readdir('/', 'buffer')).toEqual([name]);
    const handle = await nfs.open(name);
    await nfs.unlink(name);
    expect(await handle.readFile('utf8')).toBe('still here');
    await handle.close();
    expect(readdirSync(rig.directory)).toEqual([]);
  });
});

test('copyFile has the server copy, and a tree is listed and removed', async () => {
  const rig = await startRig();
  rig.put('a/b/large', Buffer.alloc(MIB, 'x'), 0o640);
  const nfs = await rig.connect();
  await nfs.copyFile('a/b/large', 'a/copy');
  expect([statSync(`${rig.directory}/a/copy`).mode, rig.proxy.bytes < MIB / 8]).toEqual([0o100640, true]);
  expect(rig.content('a/copy') === rig.content('a/b/large')).toBe(true);
  await nfs.symlink('/', 'a/top');
  expect(await nfs.readdir('a', { recursive: true })).toEqual(['b', 'copy', 'top', 'b/large']);
  const made = await nfs.mkdtemp('kept-');
  await nfs.rm('a', { recursive: true });
  expect(readdirSync(rig.directory)).toEqual([made]);
});
