// What a database's way of reading and writing costs on a real mount, in calls.
import { open, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { content, control, MiB, measure } from '../extensions/tools.ts';
import { mount, startProxy, waitFor } from '../support/index.js';

const PAGE = 8192;
const READS = ['READ', 'READ_WITH_ADVICE'];
const TABLE = content(4 * MiB);

export function describeDatabase(startServer) {
  describe("a database's pattern", () => {
    let server;
    let mounted;
    const table = async (name: string, on = mounted) => {
      await writeFile(join(server.directory, name), TABLE);
      return open(join(on.path, name), 'r+');
    };
    beforeAll(async () => {
      server = await startServer();
      mounted = await mount(server, { options: 'nodeleg' });
    });

    test.each(['nocto', 'nocto,nodeleg'])(
      'under %s, a write and then an open keep the cache',
      async (options) => {
        const sole = await mount(server, { options });
        const file = await table(options, sole);
        await file.readFile();
        await file.write('x', 0);
        await file.close();
        const { bytesOf } = await measure(sole, () =>
          sole.run(['cmp', options, join(server.directory, options)]),
        );
        expect(bytesOf(...READS)).toBe(0);
        await sole.unmount();
      },
    );

    test("by default the open sees another's write, and recently_used data comes back unasked", async () => {
      const file = await table('kept');
      control(mounted, 'advice:recently_used', 'kept');
      await file.readFile();
      await mounted.run(`printf theirs | dd of=${server.directory}/kept bs=1M seek=2 conv=notrunc`);
      await file.write('ours', 0);
      await file.close();
      const fetched = () => control(mounted, 'stats').cache.fetchedBytes;
      const before = fetched();
      await mounted.run(': < kept');
      await waitFor(() => fetched() - before >= TABLE.length);
      const { bytesOf } = await measure(mounted, () =>
        mounted.run(['cmp', 'kept', `${server.directory}/kept`]),
      );
      expect(bytesOf(...READS)).toBe(0);
    });

    test("writes leave the kernel's pages in place, and stat still shows the server's time", async () => {
      const file = await table('pages');
      await file.readFile();
      const before = await file.stat({ bigint: true });
      const asked = () => control(mounted, 'stats').cache.requestedBytes;
      const [start, page] = [asked(), Buffer.alloc(PAGE)];
      for (let round = 0; round < 50; round++) {
        await file.write(Buffer.alloc(PAGE, round), 0, PAGE, 2 * round * PAGE);
        await file.read(page, 0, PAGE, 2 * round * PAGE);
        expect(page[PAGE - 1]).toBe(round);
        await file.read(page, 0, PAGE, 3 * MiB);
      }
      expect(asked() - start).toBeLessThan(10 * PAGE);
      const { mtimeNs } = await file.stat({ bigint: true });
      await file.close();
      expect(mtimeNs).toBeGreaterThan(before.mtimeNs);
      const onServer = (await server.run('stat -c %.9Y pages')).stdout;
      expect(mtimeNs).toBe(BigInt(onServer.replace('.', '')));
    });

    test('small ranges that share a call all reach the disk', async () => {
      const file = await table('ranges');
      const expected = Buffer.from(TABLE);
      for (let range = 0; range < 8; range++) {
        await file.write('changed', range * 5 * PAGE);
        expected.write('changed', range * 5 * PAGE);
      }
      const { ran } = await measure(mounted, () => file.sync());
      await file.close();
      expect([ran('WRITE'), ran('COMMIT')]).toEqual([8, 1]);
      expect((await readFile(join(server.directory, 'ranges'))).equals(expected)).toBe(true);
    });

    test('on an unknown server, which may be knfsd, each range has a call of its own', async () => {
      const proxy = await startProxy(server);
      proxy.onReply = ({ bytes }, { operations }) => {
        if (operations.includes('EXCHANGE_ID'))
          bytes.write(bytes.toString('latin1').replace(/nfs41-serve|NFS-Ganesha/g, 'some-server'), 'latin1');
      };
      const unknown = await mount(proxy, { options: 'nodeleg' });
      const file = await table('singly', unknown);
      for (let range = 0; range < 8; range++) await file.write(TABLE, 0, PAGE, range * 5 * PAGE);
      await file.close();
      const writes = proxy.calls.map(
        ({ operations }) => operations.filter((name) => name === 'WRITE').length,
      );
      expect(writes.filter(Boolean)).toEqual(Array(8).fill(1));
      await unknown.unmount();
    });
  });
}
