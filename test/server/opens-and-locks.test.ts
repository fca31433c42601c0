import { existsSync, readdirSync, readlinkSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { READ, WRITE } from '../../src/protocol/operations/data.ts';
import { PUTROOTFH, REMOVE, RESTOREFH, SAVEFH } from '../../src/protocol/operations/names.ts';
import { SequenceFlag } from '../../src/protocol/operations/session.ts';
import {
  CLOSE,
  FREE_STATEID,
  LOCKT,
  LOCKU,
  LockType,
  OPEN_DOWNGRADE,
  ShareAccess,
  ShareDeny,
  TEST_STATEID,
} from '../../src/protocol/operations/state.ts';
import { Status } from '../../src/protocol/status.ts';
import { ANONYMOUS_STATEID, CURRENT_STATEID, MAX_UINT64, type Stateid } from '../../src/protocol/types.ts';
import { type LockRange, setRange } from '../../src/server/state/lock-ranges.ts';
import { alice, at, b, outcome, settle, setUp } from './fixture.ts';

const read = (stateid: Stateid) => READ({ stateid, offset: 0n, count: 100 });
const writeX = (stateid: Stateid) => WRITE({ stateid, offset: 0n, stable: 0, data: [Buffer.from('x')] });
const close = (stateid: Stateid) => CLOSE({ seqid: 0, stateid });
const unlock = (stateid: Stateid, offset: bigint, length: bigint) =>
  LOCKU({ lockType: LockType.WRITE, seqid: 0, stateid, offset, length });

async function withFile(options = {}) {
  const context = await setUp(options);
  context.write('file', 'content');
  return { ...context, other: await context.connect() };
}

describe('OPEN', () => {
  it('repeats an exclusive create only for the same verifier', { tags: ['root'] }, async () => {
    const { peer } = await setUp();
    const create = (verifier: string) =>
      outcome(
        peer.open('new', {
          user: alice,
          how: { kind: 'exclusive41', verifier, attributes: { mode: 0o400 } },
        }),
      );
    expect([await create('\xffirst-ok'), await create('\xffirst-ok'), await create('another!')]).toEqual([
      'OK',
      'OK',
      'EXIST',
    ]);
    expect(await outcome(peer.open('new', { how: { kind: 'guarded', attributes: {} } }))).toBe('EXIST');
  });

  it('holds share reservations against opens, truncation and anonymous I/O until they are given up', async () => {
    const { peer, other, read: content } = await withFile();
    const file = await peer.open('file', { deny: ShareDeny.WRITE });
    const truncate = { access: ShareAccess.READ, how: { kind: 'unchecked', attributes: { size: 0n } } };
    expect(await outcome(other.open('file'))).toBe('SHARE_DENIED');
    expect(await outcome(other.open('file', truncate))).toBe('SHARE_DENIED');
    expect(await outcome(other.open('file', { access: ShareAccess.READ, deny: ShareDeny.READ }))).toBe(
      'SHARE_DENIED',
    );
    expect(await outcome(other.call(file.on, writeX(ANONYMOUS_STATEID)))).toBe('LOCKED');
    expect(content('file')).toBe('content');
    const stateid = await peer.call(
      file.on,
      OPEN_DOWNGRADE({ stateid: file.stateid, seqid: 0, shareAccess: 1, shareDeny: 0 }),
    );
    expect(await outcome(other.open('file'))).toBe('OK');
    expect(await outcome(peer.call(file.on, writeX(stateid)))).toBe('OPENMODE');
  });

  it('keeps a removed file usable until its close, and then keeps no descriptor', async () => {
    const { peer, path } = await withFile();
    const descriptors = () =>
      readdirSync('/proc/self/fd')
        .map((name) => `/proc/self/fd/${name}`)
        .filter((link) => existsSync(link) && readlinkSync(link).startsWith(path('file')));
    const file = await peer.open('file');
    await peer.call(at(''), REMOVE(b('file')));
    expect((await peer.call(file.on, read(file.stateid))).data.toString()).toBe('content');
    expect(descriptors()).not.toEqual([]);
    await peer.call(file.on, close(file.stateid));
    expect(await outcome(peer.call(file.on, read(ANONYMOUS_STATEID)))).toBe('STALE');
    expect(descriptors()).toEqual([]);
  });

  it('is refused past the limit of one client, while another goes on', async () => {
    const { peer, other } = await withFile({ limits: { statesPerClient: 1 } });
    await peer.open('file');
    expect(await outcome(peer.open('file', { owner: 'second' }))).toBe('NOSPC');
    expect(await outcome(other.open('file'))).toBe('OK');
  });
});

describe('a stateid', () => {
  it('works only for its client and file, at its latest seqid or 0, until the close', async () => {
    const { peer, other, write } = await withFile();
    write('second');
    const { stateid: old } = await peer.open('file');
    const { on, stateid } = await peer.open('file');
    expect(await outcome(peer.call(on, read(old)))).toBe('OLD_STATEID');
    expect(await outcome(peer.call(on, read({ ...old, seqid: 3 })))).toBe('BAD_STATEID');
    expect(await outcome(peer.call(on, read({ ...old, seqid: 0 })))).toBe('OK');
    expect(await outcome(peer.call(at('second'), read(stateid)))).toBe('BAD_STATEID');
    expect(await outcome(other.call(on, read(stateid)))).toBe('BAD_STATEID');
    await peer.call(on, close(stateid));
    expect(await outcome(peer.call(on, read(stateid)))).toBe('BAD_STATEID');
  });

  it('passes from OPEN to READ and CLOSE in one COMPOUND, and is saved and restored with the handle', async () => {
    const { peer, server } = await withFile();
    const open = [PUTROOTFH(), peer.openRequest({ kind: 'null', name: 'file' })];
    const aside = [SAVEFH(), PUTROOTFH(), RESTOREFH()];
    const results = await peer.send([
      peer.sequence(),
      ...open,
      ...aside,
      read(CURRENT_STATEID),
      close(CURRENT_STATEID),
    ]);
    expect(results.at(-2)).toEqual({ eof: true, data: Buffer.from('content') });
    expect(server.state().opens).toBe(0);
    expect(await outcome(peer.call([...open, ...at('file')], read(CURRENT_STATEID)))).toBe('BAD_STATEID');
  });

  it('that was revoked is flagged in SEQUENCE until it is freed', async () => {
    const { peer, other, faults } = await withFile();
    const file = await peer.open('file');
    const lock = await peer.lock(file);
    expect(await outcome(peer.call([], FREE_STATEID(lock)))).toBe('LOCKS_HELD');
    expect(faults.revoke('locks', 'file')).toBe(1);
    await other.lock(await other.open('file'));
    expect(await outcome(peer.call(file.on, writeX(lock)))).toBe('ADMIN_REVOKED');
    expect(await peer.call([], TEST_STATEID([file.stateid, lock]))).toEqual([
      Status.OK,
      Status.ADMIN_REVOKED,
    ]);
    expect(peer.statusFlags).toBe(SequenceFlag.ADMIN_STATE_REVOKED);
    await peer.call([], FREE_STATEID(lock));
    expect(await peer.renew()).toBe(0);
  });
});

describe('byte-range locks', () => {
  it('split where they are unlocked, and a refusal names the lock in the way', async () => {
    const { peer, other } = await withFile();
    const [mine, theirs] = [await peer.open('file'), await other.open('file')];
    await peer.call(mine.on, unlock(await peer.lock(mine), 10n, 10n));
    expect(await outcome(other.lock(theirs, 10n, 10n))).toBe('OK');
    const test = LOCKT({
      lockType: LockType.READ,
      offset: 15n,
      length: 6n,
      owner: { clientid: 0n, owner: b('locker') },
    });
    await expect(other.call(theirs.on, test)).rejects.toMatchObject({
      status: Status.DENIED,
      detail: {
        offset: 20n,
        length: MAX_UINT64,
        lockType: LockType.WRITE,
        owner: { clientid: peer.clientid },
      },
    });
  });

  it('are shared for reading, and conflict between two owners of one client', async () => {
    const { peer } = await withFile();
    const file = await peer.open('file');
    await peer.lock(file, 0n, 5n, { lockType: LockType.READ });
    expect(await outcome(peer.lock(file, 0n, 5n, { lockType: LockType.READ, owner: 'second' }))).toBe('OK');
    expect(await outcome(peer.lock(file, 4n, 1n))).toBe('DENIED');
  });

  it('refuse an empty or overflowing range, and a write lock on a read-only open', async () => {
    const { peer } = await withFile();
    const file = await peer.open('file', { access: ShareAccess.READ });
    expect(await outcome(peer.lock(file, 0n, 0n))).toBe('INVAL');
    expect(await outcome(peer.lock(file, MAX_UINT64, 2n))).toBe('INVAL');
    expect(await outcome(peer.lock(file))).toBe('OPENMODE');
  });

  it('send CB_NOTIFY_LOCK to a blocked owner when the holder closes the file', async () => {
    const { peer, other } = await withFile();
    const [mine, theirs] = [await peer.open('file'), await other.open('file')];
    await peer.lock(mine);
    expect(await outcome(other.lock(theirs, 0n, 1n, { lockType: LockType.WRITEW }))).toBe('DENIED');
    await peer.call(mine.on, close(mine.stateid));
    await settle();
    expect(other.called('CB_NOTIFY_LOCK')).toEqual([
      { fileHandle: theirs.handle, owner: { clientid: other.clientid, owner: 'locker' } },
    ]);
  });

  it('cover exactly the bytes that a model says, in the fewest ranges', () => {
    const step = fc.tuple(fc.nat(15), fc.integer({ min: 1, max: 8 }), fc.constantFrom('r', 'w', ' '));
    const property = fc.property(fc.array(step), (steps) => {
      const model = Array(24).fill(' ');
      const ranges: LockRange[] = [];
      for (const [start, length, kind] of steps) {
        model.fill(kind, start, start + length);
        const span = { start: BigInt(start), end: BigInt(start + length) };
        setRange(ranges, span, kind === ' ' ? undefined : kind === 'w', Infinity);
      }
      const runs = [...model.join('').matchAll(/r+|w+/g)];
      expect(ranges).toEqual(
        runs.map(({ 0: run, index }) => ({
          start: BigInt(index),
          end: BigInt(index + run.length),
          exclusive: run[0] === 'w',
        })),
      );
    });
    fc.assert(property, { seed: 1 });
  });
});
