// Close-to-open through the calls that go by the kernel's size and pages without asking.
import { randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { MiB, reads } from '../faults/tools.ts';
import { mount, startProxy, waitFor } from '../support/index.js';
import { dataProgram, onDisk, openIn } from './data-tools.ts';

const WAYS = ['bySendfile', 'bySplice', 'byCopyRange', 'byMapping'];
/** Within a page, to the first byte of a page, past a READ's size, and down again. */
const SIZES = [8, 13, 4097, 3 * MiB + 5, 70_000, 5];

export function describeKernelSize(title: string, startServer, options = '') {
  describe(title, () => {
    let server;
    let a;
    let b;
    let program;
    beforeAll(async () => {
      server = await startServer();
      a = await mount(server, { options: [options, 'actimeo=600'] });
      b = await mount(server, { options });
    });
    // SIGBUS ends it.
    beforeEach(() => {
      program = dataProgram();
      return program.kill;
    });

    async function rewriteOnB(name: string, size: number) {
      const bytes = randomBytes(size);
      await writeFile(join(b.path, name), bytes);
      return bytes;
    }

    const sees = async (file, way: string, bytes: Buffer, mounted = a) =>
      bytes.equals(await file(way, bytes.length, join(mounted.path, 'copy')));

    test.each(WAYS)("%s has B's size and bytes after an open", async (way) => {
      for (const size of SIZES) {
        const bytes = await rewriteOnB(`open-${way}`, size);
        const file = await openIn(program, a, `open-${way}`, 'r+');
        expect([size, await sees(file, way, bytes)]).toEqual([size, true]);
        await file('closeSync');
      }
    });

    test.each(WAYS)("%s has B's size and bytes after a lock", async (way) => {
      await rewriteOnB(`lock-${way}`, 1);
      const file = await openIn(program, a, `lock-${way}`, 'r+');
      for (const size of SIZES) {
        const bytes = await rewriteOnB(`lock-${way}`, size);
        await file('lock', 'read');
        expect([size, await sees(file, way, bytes)]).toEqual([size, true]);
        await file('lock', 'unlock');
      }
    });

    test("a file that is held open gets B's size and bytes once its attributes expire", async () => {
      const brief = await mount(server, { options: [options, 'actimeo=1'] });
      await rewriteOnB('held', 100);
      const file = await openIn(program, brief, 'held', 'r+');
      await file('bySendfile');
      for (const size of [100, 2 * MiB, 9]) {
        const bytes = await rewriteOnB('held', size);
        await waitFor(() => sees(file, 'bySendfile', bytes, brief));
        expect(await sees(file, 'byMapping', bytes, brief)).toBe(true);
      }
    });

    test("sendfile finds the end of a file that B has shrunk, though a read past it overtook the last page's", async () => {
      const proxy = await startProxy(server);
      const asking = await mount(proxy, { options: [options, 'actimeo=0,nodeleg'] });
      await rewriteOnB('overtaken', 200_000);
      const past = await openIn(program, asking, 'overtaken', 'r+');
      const last = await openIn(dataProgram(), asking, 'overtaken', 'r+');
      await rewriteOnB('overtaken', 17 * 4096 + 100);
      await past('lock', 'read');
      const reads = [];
      for (const [file, page] of [
        [past, 18],
        [last, 17],
      ]) {
        const hold = proxy.hold('ACCESS');
        reads.push({ hold, done: file('sendFrom', page * 4096) });
        await hold.arrived;
      }
      for (const { hold, done } of reads) {
        hold.release();
        await done;
      }
      await waitFor(async () => (await last('sendFrom', 17 * 4096)) === 100, { timeout: 10_000 });
    });

    test('a store past the old end of a file that B has grown is kept', async () => {
      await a.run('printf 12345 >stored');
      await b.run('printf 67890 >>stored');
      const file = await openIn(program, a, 'stored', 'r+');
      await file('storeMapped', 7, 'XX', { sync: true });
      expect(String(await onDisk(server, 'stored'))).toBe('1234567XX0');
    });

    test.each([
      ['grown', 'abcdefgh'],
      ['shrunk', 'a'],
    ])('RWF_APPEND goes to the end of a file that B has %s', async (name, text) => {
      await a.run(`printf 12345 >${name}`);
      await b.run(`printf ${text} >${name}`);
      const file = await openIn(program, a, name, 'r+');
      await file('appendOnce', '!');
      await file('closeSync');
      expect(String(await onDisk(server, name))).toBe(`${text}!`);
    });

    test('RWF_APPEND goes to the end of a file that B has shrunk, while another process reads it', async () => {
      await rewriteOnB('busy', 9000);
      const reader = a.start('while true; do cat busy >/dev/null; done');
      for (let round = 0; round < 60; round++) {
        await rewriteOnB('busy', 9000 - 100 * round);
        const file = await openIn(program, a, 'busy', 'r+');
        await file('appendOnce', '!');
        await file('closeSync');
        expect((await onDisk(server, 'busy')).length).toBe(9001 - 100 * round);
      }
      expect(reader.stderr()).toBe('');
      reader.kill();
    });

    test('O_APPEND goes to the end of a file that B shrinks again and again, after a lock', async () => {
      await a.run('printf 1234567890 >rotated');
      const file = await openIn(program, a, 'rotated', 'a+');
      for (const [round, text] of ['bbbbbbbbbbbb', 'ccccccc', 'ddd', 'e'].entries()) {
        await b.run('printf a >rotated');
        await file('lock', 'write');
        if (round % 2 === 0) await file('fstatSync');
        for (const piece of [text, '!']) await file('writeSync', piece);
        await file('lock', 'unlock');
        expect(String(await onDisk(server, 'rotated'))).toBe(`a${text}!`);
      }
    });

    test('pages that the kernel filled for an append at its old size are not read', async () => {
      await rewriteOnB('misplaced', 65_536);
      const file = await openIn(program, a, 'misplaced', 'a+');
      for (let round = 0; round < 20; round++) {
        const kept = await rewriteOnB('misplaced', 100);
        await file('lock', 'write');
        const added = randomBytes(200_000);
        expect(Buffer.concat([kept, added]).equals(await file('appendAndSend', added))).toBe(true);
        await file('lock', 'unlock');
        await file('ftruncateSync', 65_536);
      }
    });

    test('an append that fills up the last page at the old size returns', async () => {
      await rewriteOnB('page-end', 5000);
      const file = await openIn(program, a, 'page-end', 'a+');
      await rewriteOnB('page-end', 10);
      await file('lock', 'write');
      await file('writeSync', 'x'.repeat(8192 - 5000));
      await file('closeSync');
      expect((await onDisk(server, 'page-end')).length).toBe(10 + 8192 - 5000);
    });

    test('appends to several files from both mounts at once all return', async () => {
      const appenders = ['x', 'y', 'z'].flatMap((name) =>
        [a, b].map(async (side) => {
          const file = await openIn(dataProgram(), side, `both-${name}`, 'a+');
          for (let round = 0; round < 40; round++) {
            expect(await file('writeSync', 'x'.repeat(9000 + 511 * round))).toBe(9000 + 511 * round);
            await file('fsyncSync');
          }
          await file('closeSync');
        }),
      );
      await Promise.all(appenders);
    });

    test('a store into the last page adds no zeros after B has shrunk the file', async () => {
      const proxy = await startProxy(server);
      const mounted = await mount(proxy, { options: [options, 'actimeo=600'] });
      const size = 3 * MiB + 5000;
      await rewriteOnB('last-page', 4 * MiB);
      const file = await openIn(program, mounted, 'last-page', 'r+');
      const other = await openIn(dataProgram(), mounted, 'last-page', 'r+');
      await rewriteOnB('last-page', size);
      await file('lock', 'write');
      const read = proxy.hold(reads);
      const storing = file('storeMapped', size - 6, 'stored', { sync: true });
      await read.arrived;
      // The kernel ignores a short READ that a write has overtaken.
      await other('writeSync', 'x'.repeat(4096), 0);
      read.release();
      await storing;
      const stored = await onDisk(server, 'last-page');
      expect([stored.length, String(stored.subarray(-6))]).toEqual([size, 'stored']);
    });

    test('the end of a read lock publishes a store through a mapping', async () => {
      await rewriteOnB('read-locked', 5000);
      const file = await openIn(program, a, 'read-locked', 'r+');
      // This recalls any delegation, which would publish the store by itself.
      const reader = await openIn(dataProgram(), b, 'read-locked', 'r');
      await file('lock', 'read');
      await file('storeMapped', 0, 'stored');
      await file('lock', 'unlock');
      expect(String((await onDisk(server, 'read-locked')).subarray(0, 6))).toBe('stored');
      await reader('closeSync');
    });

    test('O_TRUNC discards what a mapping has stored', async () => {
      await rewriteOnB('emptied', 9000);
      const file = await openIn(program, a, 'emptied', 'r+');
      for (let round = 0; round < 20; round++) {
        await file('writeSync', 'x'.repeat(9166), 0);
        await file('storeMapped', 5000, 'stored');
        await a.run(': >emptied');
        await file('fsyncSync');
        expect([round, (await onDisk(server, 'emptied')).length]).toEqual([round, 0]);
      }
      await file('closeSync');
    });

    test('a mapped page that is written while O_TRUNC waits for the server does not come back', async () => {
      const proxy = await startProxy(server);
      const mounted = await mount(proxy, { options });
      await rewriteOnB('emptying', 9000);
      const file = await openIn(program, mounted, 'emptying', 'r+');
      await file('byMapping', 9000);
      const truncate = proxy.hold('SETATTR');
      const emptying = mounted.run(': >emptying');
      await truncate.arrived;
      await file('storeMapped', 5000, 'stored');
      await file('startWriteBack');
      truncate.release();
      await emptying;
      await file('closeSync');
      expect((await onDisk(server, 'emptying')).length).toBe(0);
    });

    test('nor does one that is written behind a write that waits for O_TRUNC', async () => {
      const proxy = await startProxy(server);
      const mounted = await mount(proxy, { options });
      await rewriteOnB('overtaken', 9000);
      const file = await openIn(program, mounted, 'overtaken', 'r+');
      await file('byMapping', 9000);
      await file('storeMapped', 5000, 'stored');
      const truncate = proxy.hold('SETATTR');
      const emptying = mounted.run(': >overtaken');
      await truncate.arrived;
      await file('writeInThreads', 1, 1);
      await waitFor(() => program.call('waitsForReply'));
      await file('startWriteBack');
      truncate.release();
      await emptying;
      await waitFor(() => program.call('threadOutcomes'));
      await file('closeSync');
      expect((await onDisk(server, 'overtaken')).length).toBe(1);
    });

    test('RWF_NOAPPEND writes in place, and appends go on at the end', async () => {
      await a.run('printf 01234 >placed');
      await b.run('printf 56789 >>placed');
      const file = await openIn(program, a, 'placed', 'a+');
      await file('writeInPlace', 2, 'XX');
      await file('writeInPlace', 7, 'Y');
      await file('writeInPlace', 11, 'Z');
      await file('writeSync', '!');
      await file('closeSync');
      expect(String(await onDisk(server, 'placed'))).toBe('01XX456Y89\0Z!');
    });
  });
}
