import { describe, expect, test } from 'vitest';
import { IDLE_PERIOD, MOST_SERVERS } from '../../../src/client/servers/other-servers.ts';
import { filesLayout, IoMode } from '../../../src/protocol/operations/layouts.ts';
import { Status } from '../../../src/protocol/status.ts';
import { decode, encode } from '../../../src/xdr/codec.ts';
import { ALWAYS, O_DIRECT, O_RDONLY, O_RDWR, onCluster, SIZE, UNIT } from './cluster.ts';

const THIRD = SIZE / 3;

describe('striping', () => {
  test.each([
    ['dense', {}],
    ['dense, reordered', { stripeIndices: [2, 0, 1, 1, 0, 2], firstStripeIndex: 4 }],
    ['sparse', { sparse: true }],
    ['sparse, with one handle', { sparse: true, sparseHandles: 'one', firstStripeIndex: 1 }],
    ['sparse, with the handle of the open', { sparse: true, sparseHandles: 'none' }],
    ['committed through the metadata server', { commitThroughMds: true }],
    ['returned on close', { returnOnClose: true }],
    ['in units of 64 bytes', { stripeUnit: 64 }],
  ])('%s: all data goes to the data servers and comes from them', (_, striping) =>
    onCluster({ striping }, async ({ a, b, data, moved, server, sleep, warnings, expectDurable }) => {
      await a.writeFile('f', data);
      expect(moved('bytesWritten')).toEqual([0, THIRD, THIRD, THIRD]);
      const file = await b.open('f', O_RDONLY | O_DIRECT);
      expect((await b.read(file)).equals(data)).toBe(true);
      await b.close(file);
      expect(moved('bytesRead')).toEqual([0, THIRD, THIRD, THIRD]);
      await sleep(1000);
      expect([server.layouts(), warnings()]).toEqual([0, []]);
      await expectDurable(data);
    }),
  );

  test('holes read as zeros, whichever data server ends early', () =>
    onCluster({}, async ({ a, b, create, data, expectDurable }) => {
      const file = await create();
      await a.write(file, SIZE - 100, data.subarray(0, 100));
      await a.close(file);
      const whole = Buffer.concat([Buffer.alloc(SIZE - 100), data.subarray(0, 100)]);
      expect((await b.read(await b.open('f', O_RDONLY | O_DIRECT))).equals(whole)).toBe(true);
      await expectDurable(whole);
    }));

  test('short reads and writes of a data server are finished there', () =>
    onCluster({}, async ({ a, b, data, dataServers, moved }) => {
      for (const transfer of ['READ', 'WRITE']) dataServers[1].faults.shorten(transfer, 1000, ALWAYS);
      await a.writeFile('f', data);
      expect((await b.read(await b.open('f', O_RDONLY | O_DIRECT))).equals(data)).toBe(true);
      expect([moved('bytesWritten')[0], moved('bytesRead')[0]]).toEqual([0, 0]);
    }));

  test('a small file asks for no layout, and no data server is dialed', () =>
    onCluster({}, async ({ a, b, data, count, dialed }) => {
      await a.writeFile('f', data.subarray(0, UNIT));
      await b.readFile('f');
      expect([count('LAYOUTGET'), new Set(dialed).size]).toEqual([0, 1]);
    }));

  test.each([{ pnfs: false }, { backchannel: 'none' }])(
    'with %o, all goes through the metadata server',
    (settings) =>
      onCluster({ settings }, async ({ a, data, count, moved }) => {
        await a.writeFile('f', data);
        expect([count('LAYOUTGET'), moved('bytesWritten')]).toEqual([0, [SIZE, 0, 0, 0]]);
      }),
  );

  test('a reader that begins to write trades its layout in, and never presents its stateid', () =>
    onCluster({}, async ({ a, put, data, server, moved }) => {
      put(data);
      const asked = [];
      server.faults.intercept('LAYOUTGET', (args, run) => asked.push(args) && run(), ALWAYS);
      const file = await a.open('f', O_RDWR | O_DIRECT);
      await a.read(file);
      await a.write(file, 0, data);
      expect(asked.map(({ iomode }) => iomode)).toEqual([IoMode.READ, IoMode.RW]);
      expect(asked[1].stateid).toEqual(asked[0].stateid);
      expect(moved('bytesWritten')[0]).toBe(0);
    }));

  test('status and stats have each server, with the bytes that it counts too', () =>
    onCluster({}, async ({ a, data, client, moved }) => {
      await a.writeFile('f', data);
      const { servers, operations } = client.stats();
      expect(servers.map(({ role }) => role)).toEqual(['first', 'data', 'data', 'data']);
      expect(servers.map(({ writtenBytes }) => writtenBytes)).toEqual(moved('bytesWritten'));
      expect(operations.WRITE.bytes).toBe(SIZE);
      expect(client.status().otherServers).toMatchObject(Array(3).fill({ state: 'ready', security: 'sys' }));
    }));

  test('a new tag reaches the data servers, present and later ones', () =>
    onCluster({ settings: { extensions: true } }, async ({ a, data, client, dataServers }) => {
      const tags = [];
      dataServers[0].faults.intercept('SET_WORKFLOW_TAG', (tag, run) => tags.push(tag) && run(), ALWAYS);
      await client.setTag(1n);
      await a.writeFile('f', data);
      await client.setTag(2n);
      expect(tags).toEqual([1n, 2n]);
    }));

  test('an idle data server is dropped, and its bytes are still counted', () =>
    onCluster({}, async ({ a, data, client, sleep, moved, warnings }) => {
      await a.writeFile('f', data);
      await sleep(3 * IDLE_PERIOD);
      expect(client.status().otherServers).toEqual([]);
      await a.writeFile('f', data);
      expect(client.stats().servers.map(({ writtenBytes }) => writtenBytes)).toEqual(moved('bytesWritten'));
      expect([moved('bytesWritten')[0], warnings()]).toEqual([0, []]);
    }));

  test('the stripes of data servers beyond the bound go through the metadata server', () =>
    onCluster(
      { striping: { dataServers: MOST_SERVERS + 4, stripeUnit: 1024 } },
      async ({ a, data, moved, expectDurable }) => {
        await a.writeFile('f', data);
        expect(moved('bytesWritten').slice(1).filter(Boolean)).toHaveLength(MOST_SERVERS);
        await expectDurable(data);
      },
    ));

  test('two addresses of one server share a session, and the metadata server needs no second one', () =>
    onCluster({}, async ({ a, data, hosts, server, dataServers, moved, count, warnings, expectDurable }) => {
      hosts.set(dataServers[1].endpoints[0].address, server);
      dataServers[2].endpoints = [dataServers[0].endpoints[1]];
      await a.writeFile('f', data);
      expect(count('CREATE_SESSION')).toBe(2);
      // The third server's handle is refused by the first, which is a failure like any other.
      expect([moved('bytesWritten')[2], warnings().length]).toEqual([0, 1]);
      await expectDurable(data);
    }));
});

describe('commits', () => {
  test.each([
    [false, [0, 1, 1, 1]],
    [true, [1, 0, 0, 0]],
  ])(
    'with commitThroughMds %s, fsync sends the COMMITs %o and then LAYOUTCOMMIT',
    (commitThroughMds, commits) =>
      onCluster(
        { striping: { commitThroughMds } },
        async ({ a, b, create, fsync, data, server, dataServers, layoutCommits }) => {
          const calls = [server, ...dataServers].map(({ faults }) => faults.record());
          const file = await create();
          await a.write(file, 0, data);
          await fsync(file);
          expect(calls.map((each) => each.flat().filter((name) => name === 'COMMIT').length)).toEqual(
            commits,
          );
          expect(layoutCommits()).toBe(1);
          expect(await b.size(await b.open('f', O_RDONLY))).toBe(SIZE);
        },
      ),
  );

  test.each([
    ['with LAYOUT_SYNC4 needs no', true, 0],
    ['without it needs one', false, 1],
  ])('a direct write %s LAYOUTCOMMIT', (_, has, expected) =>
    onCluster(
      { settings: { extensions: true }, striping: { sparse: true } },
      async ({ a, b, create, data, dataServers, count, layoutCommits, moved, warnings }) => {
        if (!has) for (const { faults } of dataServers) faults.lack('WRITE_WITH_ADVICE');
        await a.write(await create(O_DIRECT), 0, data.subarray(0, 2 * UNIT));
        expect([layoutCommits(), count('COMMIT'), moved('bytesWritten')[0], warnings()]).toEqual([
          expected,
          0,
          0,
          [],
        ]);
        expect(await b.size(await b.open('f', O_RDONLY))).toBe(2 * UNIT);
      },
    ),
  );

  test('a LAYOUTCOMMIT that extends the file names all that is written, and no WRITE runs beside it', () =>
    onCluster({}, async ({ a, create, fsync, data, server, onDisk, sleep }) => {
      const seen = [];
      const watch = async (args, run) => {
        await sleep(50);
        const unnamed = onDisk().length - Number(args.lastWriteOffset) - 1;
        const result = await run();
        if (result.newSize) seen.push(unnamed);
        return result;
      };
      server.faults.intercept('LAYOUTCOMMIT', watch, ALWAYS);
      const file = await create();
      const syncs = [];
      for (let at = 0; at < SIZE; at += 2 * UNIT) {
        await a.write(file, at, data.subarray(at, at + 2 * UNIT));
        syncs.push(fsync(file));
        await sleep(15);
      }
      await Promise.all(syncs);
      expect(new Set(seen)).toEqual(new Set([0]));
    }));

  test('a truncate and new times come after the LAYOUTCOMMIT', () =>
    onCluster({}, async ({ a, b, create, data, expectDurable }) => {
      const file = await create();
      await a.write(file, 0, data);
      await a.setattr(file, { size: 100n });
      await a.write(file, 100, data.subarray(100, 3 * UNIT));
      await a.setattr(file, { mtime: 5_000_000_000n });
      await a.close(file);
      const { node } = await b.open('f', O_RDONLY);
      expect((await b.fs.getattr(b.caller, node)).mtime).toBe(5_000_000_000n);
      await expectDurable(data.subarray(0, 3 * UNIT));
    }));
});

describe('callbacks', () => {
  test.each(['file', 'fsid', 'all'])(
    'a recall of %s commits and returns the layout, and a later write gets another',
    (scope) =>
      onCluster({}, async ({ a, create, data, server, sleep, moved, layoutCommits, expectDurable }) => {
        const file = await create();
        await a.write(file, 0, data.subarray(0, SIZE / 2));
        await sleep(500);
        expect(server.faults.recallLayouts('f', scope)).toBe(1);
        await sleep(2000);
        expect([server.layouts(), layoutCommits()]).toEqual([0, 1]);
        await a.write(file, SIZE / 2, data.subarray(SIZE / 2));
        await a.close(file);
        expect(moved('bytesWritten')).toEqual([0, THIRD, THIRD, THIRD]);
        await expectDurable(data);
      }),
  );

  test('a recall is answered while the metadata server holds back our WRITEs for it', () =>
    onCluster({}, async ({ a, create, data, server, dataServers, kill, sleep, expectDurable }) => {
      await kill(dataServers[0]);
      const held = server.faults.fail('WRITE', Status.DELAY, ALWAYS);
      const file = await create();
      await a.write(file, 0, data);
      await sleep(500);
      server.faults.recallLayouts();
      await sleep(2000);
      expect(server.layouts()).toBe(0);
      held.release();
      await a.close(file);
      await expectDurable(data);
    }));

  test('a layout whose recall overtakes it is never used', () =>
    onCluster({}, async ({ a, data, server, sleep, moved, expectDurable }) => {
      const held = server.faults.holdReply('LAYOUTGET');
      const writing = a.writeFile('f', data);
      await held.triggered;
      await sleep(50);
      server.faults.recallLayouts();
      await sleep(100);
      held.release();
      await writing;
      await sleep(3000);
      expect([server.layouts(), moved('bytesWritten').reduce((sum, bytes) => sum + bytes)]).toEqual([
        0,
        SIZE,
      ]);
      await expectDurable(data);
    }));

  test('a revoked layout is freed, and what was written under it is written again', () =>
    onCluster({}, async ({ a, create, data, server, sleep, client, expectDurable }) => {
      const file = await create();
      await a.write(file, 0, data);
      await sleep(500);
      expect(server.faults.revoke('layouts')).toBe(1);
      await a.close(file);
      await sleep(20_000);
      expect(client.leaseValid).toBe(true);
      await expectDurable(data);
    }));

  test.each(['changeDevice', 'replaceDevice'])('after %s, I/O goes to the new address', (change) =>
    onCluster({}, async ({ a, create, fsync, data, server, dataServers, hosts, dialed, sleep, moved }) => {
      const file = await create();
      await a.write(file, 0, data);
      hosts.set('127.9.9.9', dataServers[0]);
      await fsync(file);
      dataServers[0].endpoints = [{ address: '127.9.9.9', port: 20_490 }];
      await server.faults[change]();
      await sleep(2000);
      await a.write(file, 0, data);
      await a.close(file);
      expect(dialed).toContain('127.9.9.9:20490');
      expect(moved('bytesWritten')[0]).toBe(0);
    }),
  );
});

describe('a layout of no use', () => {
  const altering = (change) => async (_, run) => {
    const granted = await run();
    const [segment] = granted.segments;
    return { ...granted, segments: [{ ...segment, ...change(decode(filesLayout, segment.body)) }] };
  };
  const body = (change) => altering((layout) => ({ body: encode(filesLayout, { ...layout, ...change }) }));
  const device = (bytes) => async (_, run) => ({ ...(await run()), body: bytes });

  test.each([
    ['a stripe unit of 0', 'LAYOUTGET', body({ util: 1 })],
    ['too few handles', 'LAYOUTGET', body({ fileHandles: [] })],
    ['a first stripe that does not exist', 'LAYOUTGET', body({ firstStripeIndex: 3 })],
    ['a pattern that starts later', 'LAYOUTGET', body({ patternOffset: 1n << 40n })],
    ['an unknown device', 'LAYOUTGET', body({ deviceId: 'x'.repeat(16) })],
    ['a body that is cut short', 'LAYOUTGET', altering(() => ({ body: Buffer.alloc(7) }))],
    ['another type', 'LAYOUTGET', altering(() => ({ type: 4 }))],
    ['a device of 4 billion stripes', 'GETDEVICEINFO', device(Buffer.alloc(8, 0xff))],
    ['a device without addresses', 'GETDEVICEINFO', device(Buffer.alloc(8))],
  ])('%s costs one log line, and is returned', (_, opName, interceptor) =>
    onCluster({}, async ({ a, data, server, sleep, moved, warnings, expectDurable }) => {
      server.faults.intercept(opName, interceptor, ALWAYS);
      await a.writeFile('f', data);
      await a.writeFile('f', data);
      await sleep(1000);
      expect([moved('bytesWritten')[0], warnings().length, server.layouts()]).toEqual([2 * SIZE, 1, 0]);
      await expectDurable(data);
    }),
  );

  test.each(['LAYOUTUNAVAILABLE', 'LAYOUTTRYLATER', 'NOTSUPP', 'DELAY'])(
    'a LAYOUTGET that gets %s holds nothing up, and is no news',
    (name) =>
      onCluster({}, async ({ a, data, server, moved, lines }) => {
        server.faults.fail('LAYOUTGET', Status[name], ALWAYS);
        await a.writeFile('f', data);
        expect([moved('bytesWritten')[0], lines.filter((line) => line.includes(' A: '))]).toEqual([SIZE, []]);
      }),
  );

  test('the rest of a file that a layout covers in part gets another', () =>
    onCluster({}, async ({ a, create, data, server, moved, expectDurable }) => {
      const upTo = async (args, run) => altering(() => ({ length: args.minLength + 5000n }))(args, run);
      server.faults.intercept('LAYOUTGET', upTo, ALWAYS);
      const file = await create(O_DIRECT);
      for (let at = 0; at < SIZE; at += 2 * UNIT) await a.write(file, at, data.subarray(at, at + 2 * UNIT));
      expect(moved('bytesWritten')[0]).toBe(0);
      await expectDurable(data);
    }));
});
