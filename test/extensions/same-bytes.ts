// Each operation gives the same bytes on every server, and `stats` shows which path ran.
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { mount, waitFor } from '../support/index.js';
import { blocksOf, content, control, ctl, digest, digestAt, MiB, measure } from './tools.ts';

/** The operation that each job is expected to use. `undefined` is none. */
interface Paths {
  numbered: string;
  pattern: string;
  hole: string;
  advice: string | undefined;
  read: string;
  write: string;
  copy: string | undefined;
}

export function describeSameBytes(title: string, startServer, options: string, paths: Paths) {
  describe(title, () => {
    let server;
    let mounted;
    beforeAll(async () => {
      server = await startServer();
      mounted = await mount(server, { options });
    });
    const put = (name: string, bytes: Buffer) => mounted.run(`cat > ${name}`, { input: bytes });
    const expectBytes = async (name: string, bytes: Buffer) =>
      expect([await digestAt(server, name), await digestAt(mounted, name)]).toEqual([
        digest(bytes),
        digest(bytes),
      ]);
    const initialize = (name: string, words: string) =>
      measure(mounted, async () => {
        const { id } = control(mounted, `initialize:${words}`, name);
        await waitFor(() => control(mounted, `job:${id}`).state !== 'running');
        expect(control(mounted, `job:${id}`).state).toBe('done');
      });

    test("the draft's example of INITIALIZE comes out byte for byte", async () => {
      await put('example', Buffer.alloc(0));
      const words = '--block-size 500 --blocks 1000 --pattern DeadBeef --pattern-at 8 --number-at 0';
      const { ran } = await measure(mounted, () => ctl(mounted, `initialize example ${words}`));
      expect(ran(paths.numbered)).toBe(1);
      const { stdout } = await server.run('od -A n -t x1 -j 499500 -N 16 example');
      expect(stdout.trim()).toBe('e7 03 00 00 00 00 00 00 44 65 61 64 42 65 65 66');
      await expectBytes(
        'example',
        blocksOf({ blockSize: 500, blocks: 1000, pattern: 'DeadBeef', patternAt: 8, numberAt: 0 }),
      );
    });

    test('a pattern replaces unflushed data and the pages that an open file has cached', async () => {
      const bytes = content(3 * MiB);
      const file = await open(join(mounted.path, 'patterned'), 'w+');
      try {
        await file.write(bytes, 0, bytes.length, 0);
        const { ran } = await initialize(
          'patterned',
          'offset=1001,block-size=777,blocks=2000,pattern=a%2cb,pattern-at=774',
        );
        expect(ran(paths.pattern)).toBeGreaterThan(0);
        blocksOf({ blockSize: 777, blocks: 2000, pattern: 'a,b', patternAt: 774 }).copy(bytes, 1001);
        expect(digest((await file.read(Buffer.alloc(bytes.length), 0, bytes.length, 0)).buffer)).toBe(
          digest(bytes),
        );
      } finally {
        await file.close();
      }
      await expectBytes('patterned', bytes);
    });

    test('a hole zeroes its range, and the file grows to cover it', async () => {
      await put('holed', content(MiB));
      const { ran } = await initialize('holed', 'offset=5000,block-size=4k,blocks=512');
      expect(ran(paths.hole)).toBeGreaterThan(0);
      await expectBytes('holed', Buffer.concat([content(5000), Buffer.alloc(2 * MiB)]));
    });

    test('reads and writes under advice move the same bytes, and the server hears of it', async () => {
      const bytes = content(2 * MiB + 123);
      await put('advised', Buffer.alloc(0));
      const advising = await measure(mounted, () => ctl(mounted, 'advise advised sequential_dontcache'));
      const heard = ['IO_ADVICE', 'IO_ADVISE'].filter((name) => advising.ran(name) > 0);
      expect(heard).toEqual(paths.advice ? [paths.advice] : []);
      const writing = await measure(mounted, () => put('advised', bytes));
      expect(writing.bytesOf(paths.write)).toBe(bytes.length);
      const reading = await measure(mounted, () =>
        mounted.run('dd if=advised of=/dev/null bs=1M iflag=direct'),
      );
      expect(reading.bytesOf(paths.read)).toBe(bytes.length);
      await expectBytes('advised', bytes);
    });

    test('a copy takes in unflushed data, and stays on the server where that can copy', async () => {
      const bytes = content(5 * MiB + 17);
      const source = await open(join(mounted.path, 'source'), 'w');
      await source.write(bytes);
      const { ran } = await measure(mounted, () => mounted.run('cp source copy')).finally(() =>
        source.close(),
      );
      expect(ran('COPY') + ran('CLONE') > 0).toBe(paths.copy !== undefined);
      await expectBytes('copy', bytes);
    });

    test('opening and reading a cold file of 4 KiB is one COMPOUND', async () => {
      await server.run('head -c 4096 /dev/urandom > cold');
      const fresh = await mount(server, { options: `${options},actimeo=600` });
      await fresh.run('ls -l');
      const hasOpened = () => control(fresh, 'stats').operations.OPEN !== undefined;
      expect(hasOpened()).toBe(false);
      let file;
      let bytes;
      const { calls, ran } = await measure(fresh, async () => {
        file = await open(join(fresh.path, 'cold'));
        bytes = await file.readFile();
      });
      await file.close();
      expect([calls, ran('OPEN'), ran('READ')]).toEqual([1, 1, 1]);
      expect(digest(bytes)).toBe(await digestAt(server, 'cold'));
      await fresh.unmount();
    });
  });
}
