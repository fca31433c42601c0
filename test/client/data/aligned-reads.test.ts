import { expect, test } from 'vitest';
import { piecesOf, readAligned, suitsAlignedRead } from '../../../src/client/data/aligned-reads.ts';
import { USUAL_TUNING } from '../../../src/client/options.ts';
import { foreChannel } from '../../../src/client/session/handshake.ts';
import { isLinuxWithSmallPages } from '../../../src/client/session/linux-server.ts';
import { PUTFH } from '../../../src/protocol/operations/names.ts';
import { NfsError, Status } from '../../../src/protocol/status.ts';
import { seededRandom } from '../../model/virtual-time.ts';

const PAGE = 4096;
const random = seededRandom(1);

/** Answers as knfsd does: wrongly, unless the data begins a page. The reply's pages begin with the first data. */
function knfsd(files) {
  const client = {
    readsAligned: true,
    limits: { operations: 49, readBytes: 128 * 1024 },
    calls: 0,
    misplaced: 0,
    async trySend(_credential, source) {
      const results = [];
      let requests;
      try {
        requests = source();
      } catch (error) {
        return { ok: false, error, results };
      }
      client.calls++;
      expect(requests.length).toBeLessThanOrEqual(client.limits.operations);
      let [file, paged] = [undefined, 0];
      for (const { operation, args } of requests) {
        if (paged > 0) paged += operation === PUTFH ? 8 : 16;
        if (operation === PUTFH) {
          file = files[args];
          if (!file) return { ok: false, error: new NfsError(Status.STALE), results };
          results.push(undefined);
          continue;
        }
        const data = file.subarray(Number(args.offset), Number(args.offset) + args.count);
        if (paged % PAGE !== 0) client.misplaced++;
        results.push({ data: paged % PAGE === 0 ? data : Buffer.alloc(data.length, 'wrong') });
        paged += Math.ceil(data.length / 4) * 4;
      }
      expect(paged).toBeLessThanOrEqual(client.limits.readBytes);
      return { ok: true, results };
    },
  };
  return client;
}

/** For each file: whether it came right, or `undefined` if it did not come. */
async function read(client, files, sizes) {
  const reads = [];
  const outcomes = sizes.map(
    (count, fileHandle) => new Promise((done) => reads.push({ fileHandle, count, done })),
  );
  readAligned(client, {}, reads);
  return (await Promise.all(outcomes)).map((data, n) => data?.equals(files[n].subarray(0, sizes[n])));
}

test('the pieces of each size cover the file, stay within it, and end where the next data begins a page', () => {
  const wrong = [];
  for (let size = 4080; size < 5 * PAGE; size++) {
    const pieces = piecesOf(size);
    let covered = 0;
    for (const [index, { offset, count }] of pieces.entries()) {
      const inLine = (count + (index === pieces.length - 1 ? 24 : 16)) % PAGE === 0;
      if (!inLine || offset < 0 || offset > covered || offset + count > size) wrong.push(size);
      covered = Math.max(covered, offset + count);
    }
    if (covered !== size || pieces.length > 3) wrong.push(size);
  }
  expect(wrong).toEqual([]);
});

test('files of many sizes share calls, and no READ lies where knfsd gets it wrong', async () => {
  const sizes = Array.from({ length: 200 }, (_, n) => 4080 + n * 41);
  const files = sizes.map((size) => random.bytes(size));
  const client = knfsd(files);
  expect(await read(client, files, sizes)).toEqual(sizes.map(() => true));
  expect([client.misplaced, client.calls < 25]).toEqual([0, true]);
});

test.each([
  ['has shrunk', random.bytes(4500)],
  ['is empty by now', Buffer.alloc(0)],
  ['is gone', undefined],
])('a file that %s fails by itself, and what followed it is read again', async (_, odd) => {
  const files = Array.from({ length: 5 }, (_, n) => (n === 2 ? odd : random.bytes(9000)));
  expect(await read(knfsd(files), files, Array(5).fill(9000))).toEqual([true, true, undefined, true, true]);
});

test('nothing is sent once the session is on a server whose pages are unknown', async () => {
  const files = [random.bytes(5000), random.bytes(5000)];
  const client = Object.assign(knfsd(files), { readsAligned: false });
  expect(suitsAlignedRead(client, 5000)).toBe(false);
  expect([await read(client, files, [5000, 5000]), client.calls]).toEqual([[undefined, undefined], 0]);
});

test('only knfsd on pages of 4 KiB is taken for it, whatever is asked and whatever its largest READ', () => {
  const taken = new Set();
  for (const page of [4096, 8192, 16384, 65536, 262144]) {
    for (const payload of [8192, 100 * 1024, 1 << 17, 1 << 19, 1 << 20, 1 << 22]) {
      for (const maxResponse of [USUAL_TUNING.maxResponse, 3 * PAGE, 257 * PAGE, 1 << 24]) {
        const asked = foreChannel({ ...USUAL_TUNING, maxResponse });
        const maxResponseSize = Math.min(maxResponse, Math.ceil((payload + page) / page) * page);
        const granted = { ...asked, maxResponseSize, maxResponseSizeCached: 2128 };
        if (isLinuxWithSmallPages(asked, granted)) taken.add(page);
        expect(isLinuxWithSmallPages(asked, { ...asked, maxResponseSize })).toBe(false);
      }
    }
  }
  expect([...taken]).toEqual([4096]);
  const asked = foreChannel(USUAL_TUNING);
  const usual = { ...asked, maxResponseSize: 257 * PAGE, maxResponseSizeCached: 2128 };
  expect(isLinuxWithSmallPages(asked, usual)).toBe(true);
});
