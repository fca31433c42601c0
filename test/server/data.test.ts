import { readFileSync, statSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { adviceOf } from '../../src/base/advice.ts';
import {
  ALLOCATE,
  COPY,
  Content,
  DEALLOCATE,
  IO_ADVISE,
  IoAdvise,
  READ,
  SEEK,
  Stable,
  WRITE,
  WRITE_SAME,
} from '../../src/protocol/operations/data.ts';
import {
  INITIALIZE,
  IO_ADVICE,
  READ_WITH_ADVICE,
  SET_WORKFLOW_TAG,
  WRITE_WITH_ADVICE,
} from '../../src/protocol/operations/drafts.ts';
import { SAVEFH } from '../../src/protocol/operations/names.ts';
import {
  GETXATTR,
  LISTXATTRS,
  REMOVEXATTR,
  SETXATTR,
  SetXattrOption,
} from '../../src/protocol/operations/xattr.ts';
import { bitmapOf, MAX_UINT64, ANONYMOUS_STATEID as stateid } from '../../src/protocol/types.ts';
import { alice, at, b, outcome, setUp } from './fixture.ts';

const MIB = 1n << 20n;
const on = at('file');
const write = (text: string, offset = 0n) => WRITE({ stateid, offset, stable: 0, data: [Buffer.from(text)] });
const example = {
  stateid,
  offset: 0n,
  blockSize: 500n,
  blockCount: 1000n,
  reloffPattern: 8n,
  reloffBlocknum: 0n,
  pattern: Buffer.from('DeadBeef'),
};

async function withFile(content: string | Buffer = '') {
  const context = await setUp();
  context.write('file', content, 0o644);
  return { ...context, bytes: () => readFileSync(context.path('file')) };
}

describe('READ and WRITE', () => {
  it('work past 4 GiB, read nothing past the end, and refuse to pass the largest offset', async () => {
    const { peer } = await withFile();
    await peer.call(on, write('far', 1n << 33n));
    const read = (offset: bigint) => peer.call(on, READ({ stateid, offset, count: 0xffffffff }));
    expect(await read((1n << 33n) - 1n)).toEqual({ eof: true, data: Buffer.from('\0far') });
    expect((await read(0n)).data.length).toBe(1 << 20);
    expect(await read(MAX_UINT64)).toEqual({ eof: true, data: Buffer.alloc(0) });
    expect(await outcome(peer.call(on, write('x', MAX_UINT64)))).toBe('FBIG');
  });
});

describe('INITIALIZE', () => {
  it("writes the draft's example, with little-endian block numbers", async () => {
    const { peer, bytes } = await withFile(Buffer.alloc(1000, 0xff));
    await peer.call(on, INITIALIZE(example));
    const expected = Buffer.alloc(500_000);
    for (let block = 0; block < 1000; block++) {
      expected.writeUInt16LE(block, block * 500);
      expected.write('DeadBeef', block * 500 + 8);
    }
    expect(bytes().equals(expected)).toBe(true);
    expect(bytes().toString('hex', 499_500, 499_508)).toBe('e703000000000000');
  });

  it('writes whole patterns and numbers where blocks straddle the pieces that it works in', async () => {
    const { peer, bytes, write: replace } = await withFile();
    const property = fc.asyncProperty(fc.integer({ min: -12, max: 4 }), fc.nat(9), async (excess, offset) => {
      const size = (1 << 20) + excess;
      replace('file');
      const layout = { offset: BigInt(offset), blockSize: BigInt(size), blockCount: 3n };
      await peer.call(on, INITIALIZE({ ...example, ...layout }));
      const expected = Buffer.alloc(offset + 3 * size);
      for (const block of [0, 1, 2])
        expected.write(`${String.fromCharCode(block)}\0\0\0\0\0\0\0DeadBeef`, offset + block * size);
      expect(bytes().equals(expected)).toBe(true);
    });
    await fc.assert(property, { seed: 1, numRuns: 8 });
  });

  it('punches a hole that may grow the file, when there is neither pattern nor number', async () => {
    const { peer, path, bytes } = await withFile('keep, drop');
    const hole = {
      offset: 4n,
      blockSize: MIB,
      blockCount: 8n,
      pattern: Buffer.alloc(0),
      reloffBlocknum: MAX_UINT64,
    };
    await peer.call(on, INITIALIZE({ ...example, ...hole }));
    expect(bytes().equals(Buffer.concat([Buffer.from('keep'), Buffer.alloc(8 << 20)]))).toBe(true);
    expect(statSync(path('file')).blocks).toBeLessThan(100);
  });

  it.each([
    ['INVAL', { reloffPattern: 7n }],
    ['INVAL', { reloffPattern: 493n }],
    ['INVAL', { reloffBlocknum: 493n }],
    ['INVAL', { blockSize: 0n }],
    ['INVAL', { blockCount: 1n << 62n }],
    ['NOSPC', { blockCount: 1n << 50n }],
  ])('answers %s to %o and changes nothing', async (status, changes) => {
    const { peer, read } = await withFile('kept');
    expect(await outcome(peer.call(on, INITIALIZE({ ...example, ...changes })))).toBe(status);
    expect(read('file')).toBe('kept');
  });

  it('is refused to a user who may not write the file', async () => {
    const { peer } = await withFile();
    expect(await outcome(peer.call(on, INITIALIZE(example), { user: alice }))).toBe('ACCESS');
  });
});

describe('advice', () => {
  it('is answered with the hints that were taken, and never with an error', async () => {
    const { peer } = await withFile('content');
    const advise = (...flags: number[]) =>
      peer.call(on, IO_ADVICE({ stateid, offset: 0n, count: MAX_UINT64, flags }));
    for (let bit = 0; bit < 7; bit++) expect(await advise(1 << bit)).toEqual([1 << bit]);
    expect(await advise(adviceOf('random', 'sequential_cache', 'prefetch'))).toEqual([adviceOf('prefetch')]);
    expect(await advise(1 << 20, 1)).toEqual([]);
    const hints = bitmapOf([IoAdvise.RANDOM, IoAdvise.INIT_PROXIMITY]);
    expect(await peer.call(on, IO_ADVISE({ stateid, offset: 0n, count: 0n, hints }))).toEqual([
      1 << IoAdvise.RANDOM,
    ]);
  });

  it('is piggybacked on reads and writes, where the prefetch hints do not apply', async () => {
    const { peer } = await withFile();
    const flags = [adviceOf('sequential_dontcache', 'prefetch')];
    const taken = [adviceOf('sequential_dontcache')];
    const data = [[Buffer.from('one')], [Buffer.from('two')]];
    expect(
      await peer.call(
        on,
        WRITE_WITH_ADVICE({ stateid, offset: 1n, flags, stable: Stable.LAYOUT_SYNC, data }),
      ),
    ).toEqual({
      count: 6n,
      committed: Stable.FILE_SYNC,
      flags: taken,
    });
    expect(await peer.call(on, READ_WITH_ADVICE({ stateid, offset: 0n, flags, count: MAX_UINT64 }))).toEqual({
      eof: true,
      flags: taken,
      data: [Buffer.from('\0onetwo')],
    });
  });
});

describe('workflow tags', () => {
  it('count and log the work of a session under the tag that it had when each call arrived', async () => {
    const { peer, server, faults, clock, lines } = await withFile();
    await peer.call(on, write('untagged'));
    await peer.call([], SET_WORKFLOW_TAG(7n));
    const hold = faults.holdOperation('WRITE');
    const slow = peer.call(on, write('seven'), { slot: 1 });
    await hold.triggered;
    await peer.call([], SET_WORKFLOW_TAG(MAX_UINT64));
    hold.release();
    await slow;
    await peer.call(on, READ({ stateid, offset: 0n, count: 3 }));
    expect(server.tags()).toEqual({
      7: { operations: 6, bytesRead: 0, bytesWritten: 5 },
      [`${MAX_UINT64}`]: { operations: 6, bytesRead: 3, bytesWritten: 0 },
    });
    await clock.advance(10_000);
    expect(lines).toContain('tag 7: 6 operations, 0 bytes read, 5 bytes written');
  });
});

describe('the operations of NFSv4.2', () => {
  it('reserve space, punch holes and find them', async () => {
    const { peer, path } = await withFile(Buffer.alloc(3 << 20, 1));
    await peer.call(on, DEALLOCATE({ stateid, offset: MIB, length: MIB }));
    const seek = (offset: bigint, what: number) => peer.call(on, SEEK({ stateid, offset, what }));
    expect(await seek(0n, Content.HOLE)).toEqual({ eof: false, offset: MIB });
    expect(await seek(MIB, Content.DATA)).toEqual({ eof: false, offset: 2n * MIB });
    expect(await seek(2n * MIB, Content.HOLE)).toEqual({ eof: true, offset: 3n * MIB });
    expect(await outcome(seek(3n * MIB, Content.DATA))).toBe('NXIO');
    await peer.call(on, ALLOCATE({ stateid, offset: 0n, length: 4n * MIB }));
    expect(statSync(path('file')).blocks * 512).toBeGreaterThanOrEqual(4 << 20);
  });

  it('copy between files, within the source and for a user who may read it', async () => {
    const { peer, write: put, read } = await withFile();
    put('source', 'a secret', 0o600);
    put('target', 'not');
    const range = { sourceStateid: stateid, targetStateid: stateid, sourceOffset: 1n, targetOffset: 3n };
    const copy = (count: bigint, user = peer.user) =>
      peer.call(
        [...at('source'), SAVEFH(), ...at('target')],
        COPY({ ...range, count, consecutive: true, synchronous: true, sourceServers: [] }),
        { user },
      );
    expect(await outcome(copy(8n))).toBe('INVAL');
    expect(await outcome(copy(0n, alice))).toBe('ACCESS');
    expect((await copy(0n)).response).toMatchObject({ count: 7n, committed: Stable.FILE_SYNC });
    expect(read('target')).toBe('not secret');
  });

  it('write the same block many times, numbered from where the client says', async () => {
    const { peer, read } = await withFile();
    await peer.call(on, WRITE_SAME({ ...example, blockSize: 16n, blockCount: 2n, blockNum: 65, stable: 0 }));
    expect(read('file')).toBe('\0\0\0\0\0\0\0ADeadBeef\0\0\0\0\0\0\0BDeadBeef');
  });

  it('set, get, list in pages and remove extended attributes', async () => {
    const { peer } = await withFile();
    const set = (name: string, option = 0) =>
      peer.call(on, SETXATTR({ option, name: b(name), value: Buffer.from(name) }));
    await set('caf\xe9');
    await set('more');
    expect(await outcome(set('more', SetXattrOption.CREATE))).toBe('EXIST');
    expect(await outcome(set('none', SetXattrOption.REPLACE))).toBe('NOXATTR');
    expect(await peer.call(on, GETXATTR(b('more')))).toEqual(Buffer.from('more'));
    const page = (cookie: bigint) => peer.call(on, LISTXATTRS({ cookie, maxcount: 24 }));
    expect(await page(0n)).toEqual({ cookie: 1n, names: ['caf\xe9'], eof: false });
    expect(await page(1n)).toEqual({ cookie: 2n, names: ['more'], eof: true });
    await peer.call(on, REMOVEXATTR(b('more')));
    expect(await outcome(peer.call(on, GETXATTR(b('more'))))).toBe('NOXATTR');
  });
});
