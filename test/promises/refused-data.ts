// Durability when the server refuses data that write(2) had accepted.
import { constants } from 'node:fs';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { MiB, outcome, writes } from '../faults/tools.ts';
import { mount, startProxy, waitFor } from '../support/index.js';
import { dataProgram, onDisk, openIn } from './data-tools.ts';

// ext4 refuses a large write whole, so the last blocks are taken one by one.
const FILL_DISK = 'cat /dev/zero >filler || true; sync filler; dd if=/dev/zero bs=4k >>filler || true';
const { O_WRONLY, O_RDWR, O_APPEND, O_DIRECT, O_DSYNC } = constants;

export function describeRefusedData(title: string, startServer) {
  describe(title, () => {
    let server;
    let proxy;
    let mounted;
    let program;
    beforeAll(async () => {
      server = await startServer({ diskSize: '64M' });
      proxy = await startProxy(server);
      mounted = await mount(proxy, { options: 'nodeleg,cachesize=8M' });
      program = dataProgram();
    });
    beforeEach(() => mounted.run('rm -f ./*'));

    test.each(['notrunc,fsync', 'notrunc'])(
      'dd conv=%s fails when a split write meets a refused hole',
      async (conv) => {
        await mounted.run('dd if=/dev/zero of=holed bs=1M seek=1 count=31');
        await server.run(FILL_DISK);
        const { status, stderr } = await mounted.run(
          `dd if=/dev/urandom of=holed bs=32M count=1 iflag=fullblock conv=${conv}`,
          { check: false },
        );
        expect([status, stderr]).toEqual([1, expect.stringContaining('No space left on device')]);
      },
    );

    test('after a write has reported a refusal, close still does, until fsync has', async () => {
      const file = await openIn(program, mounted, 'told', 'w');
      await server.run(FILL_DISK);
      expect(await file('fill', 1, 64 * MiB, 4096)).toBe('ENOSPC');
      expect(await outcome(program.call('closeSync', await file('dup')))).toBe('ENOSPC');
      expect(await outcome(file('fsyncSync'))).toBe('ENOSPC');
      await file('closeSync');
    });

    // The kernel ends such a write with an FSYNC of its own.
    test('writes with O_DSYNC do not use up the refusal of a mapped page, and work again', async () => {
      await mounted.run('echo first >synced; truncate -s 1M synced');
      const file = await openIn(program, mounted, 'synced', O_RDWR | O_DSYNC);
      await server.run(FILL_DISK);
      await file('storeMapped', MiB / 4, 'x'.repeat(MiB / 2));
      expect((await mounted.run('sync synced', { check: false })).stderr).toContain('No space left');
      await waitFor(async () => (await outcome(file('writeSync', 'F', 0))) === 'ok');
      expect(await outcome(file('fsyncSync'))).toBe('ENOSPC');
      await file('closeSync');
    });

    test('fsync through a later descriptor reports a refusal that nobody has heard of', async () => {
      const writer = await openIn(program, mounted, 'unheard', 'w');
      await server.run(FILL_DISK);
      await writer('fill', 1, MiB, MiB);
      await waitFor(() => mounted.log().includes('could not write unheard'));
      expect((await mounted.run('sync unheard', { check: false })).stderr).toContain('No space left');
      expect(await outcome(writer('closeSync'))).toBe('ENOSPC');
    });

    test.each([
      ['buffered', O_WRONLY | O_APPEND],
      ['direct', O_WRONLY | O_APPEND | O_DIRECT],
    ])('an append after a refused %s stream and some freed space leaves no zeros', async (kind, flags) => {
      await mounted.run(`echo first >${kind}`);
      await server.run(`head -c 8M /dev/zero >spare; ${FILL_DISK}; truncate -s -3M filler`);
      const file = await openIn(program, mounted, kind, flags);
      expect(await file('fill', 1, 60 * MiB, 300_000)).toBe('ENOSPC');
      await server.run('rm spare');
      await waitFor(async () => (await outcome(file('writeSync', 'last'))) === 'ok');
      await outcome(file('closeSync'));
      const stored = await onDisk(server, kind);
      expect([stored.indexOf(0), String(stored.subarray(-4))]).toEqual([-1, 'last']);
      expect((await mounted.run(`stat -c %s ${kind}`)).stdout).toBe(`${stored.length}\n`);
    });

    test('refused data cannot be read back once fsync has failed', async () => {
      await mounted.run('truncate -s 1M sparse');
      const file = await openIn(program, mounted, 'sparse', 'r+');
      await server.run(FILL_DISK);
      for (let round = 0; round < 40; round++)
        expect(await file('writeSyncAndLoad', MiB / 2)).toEqual(['ENOSPC', 0]);
      await file('closeSync');
    });

    // The kernel follows such a write with a truncate to the size that it has.
    test('a refused asynchronous direct write adds no zeros, though a stat came meanwhile', async () => {
      await mounted.run('echo first >watched');
      await server.run(FILL_DISK);
      const file = await openIn(program, mounted, 'watched', O_WRONLY | O_DIRECT);
      const write = proxy.hold(writes);
      const writing = file('aioWrite', MiB, 65536);
      await write.arrived;
      await mounted.run('stat --cached=never watched');
      write.release();
      expect(await writing).toBe('ENOSPC');
      await file('closeSync');
      expect((await onDisk(server, 'watched')).length).toBe(6);
    });

    test("a refused asynchronous direct write spares another client's append", async () => {
      const other = await mount(server, { options: 'nodeleg' });
      await mounted.run('echo first >shared');
      const file = await openIn(program, mounted, 'shared', O_WRONLY | O_DIRECT);
      await other.run('echo second >>shared');
      await server.run(FILL_DISK);
      expect(await file('aioWrite', MiB, 65536)).toBe('ENOSPC');
      await file('closeSync');
      expect(String(await onDisk(server, 'shared'))).toBe('first\nsecond\n');
    });

    test('appended data that lands behind a refused WRITE leaves the file with it', async () => {
      const file = await openIn(program, mounted, 'overtaken', 'a');
      await server.run('head -c 8M /dev/zero >spare');
      const first = proxy.hold(writes);
      await file('fill', 1, 2 * MiB, MiB);
      await waitFor(async () => (await onDisk(server, 'overtaken')).length === 2 * MiB);
      await server.run(FILL_DISK);
      first.release();
      expect(await outcome(file('fsyncSync'))).toBe('ENOSPC');
      await server.run('rm spare');
      await file('writeSync', 'last');
      await file('closeSync');
      expect((await onDisk(server, 'overtaken')).subarray(0, 10).toString()).toBe('last');
    });

    /** A descriptor with a refusal that its writes have reported, and its fsync has not. */
    async function afterRefusal(on, flags: number, laterFlags?: number) {
      await on.run('echo first >owed; truncate -s 1M owed');
      const file = await openIn(program, on, 'owed', flags);
      if (laterFlags) await file('setFlags', laterFlags);
      await server.run(FILL_DISK);
      await on.run('dd if=/dev/zero of=owed bs=512K seek=1 count=1 conv=notrunc,fsync', { check: false });
      await waitFor(async () => (await outcome(file('writeSync', 'F', 0))) === 'ok');
      return file;
    }

    test('writes with O_DSYNC leave a refusal for fsync after fcntl has set O_DIRECT', async () => {
      const file = await afterRefusal(mounted, O_RDWR | O_DSYNC, O_DIRECT);
      expect(await outcome(file('fsyncSync'))).toBe('ENOSPC');
      await file('closeSync');
    });

    test('so do those through a write-only descriptor under fuse-native', async () => {
      const native = await mount(server, { options: 'nodeleg,driver=fuse-native' });
      const file = await afterRefusal(native, O_WRONLY | O_DSYNC);
      expect(await outcome(file('fsyncSync'))).toBe('ENOSPC');
      await file('closeSync');
      await native.unmount();
    });

    test('so do those of several threads, whose FSYNCs come in any order', async () => {
      const file = await afterRefusal(mounted, O_RDWR | O_DSYNC);
      // The kernel hands the inode's lock to a thread that has waited long, also between a WRITE and its FSYNC.
      proxy.delay = 10;
      await file('writeInThreads', 4, 10);
      const outcomes = await waitFor(() => program.call('threadOutcomes'));
      proxy.delay = 0;
      expect(outcomes).toEqual(['ok']);
      expect(await outcome(file('fsyncSync'))).toBe('ENOSPC');
      await file('closeSync');
    });
  });
}
