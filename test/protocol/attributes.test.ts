import fc from 'fast-check';
import { expect, test } from 'vitest';
import { attributes, shownAttributes } from '../../src/protocol/attributes.ts';
import { decode, encode } from '../../src/xdr/codec.ts';
import { XdrError } from '../../src/xdr/reader.ts';

const u32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const u64 = fc.bigInt(0n, 2n ** 64n - 1n);
const time = fc.bigInt(-(2n ** 80n), 2n ** 80n);
const name = fc.constantFrom('', '0', '1', '10', 'alice@example.org', 'alice@example.net');
const ofInode = fc.record(
  {
    type: u32,
    change: u64,
    size: u64,
    fsid: fc.record({ major: u64, minor: u64 }),
    rdattrError: u32,
    filehandle: fc.string(),
    fileid: u64,
    mode: u32,
    numlinks: u32,
    owner: name,
    ownerGroup: name,
    rawdev: fc.record({ major: u32, minor: u32 }),
    spaceUsed: u64,
    timeAccess: time,
    timeCreate: time,
    timeMetadata: time,
    timeModify: time,
    mountedOnFileid: u64,
  },
  { requiredKeys: ['mode'] },
);

test("an inode's attributes are read as the table reads them, whichever the server leaves out", () => {
  fc.assert(
    fc.property(ofInode, (values) => {
      const bytes = encode(attributes, values as never);
      expect(decode(shownAttributes, bytes)).toEqual(decode(attributes, bytes));
    }),
    { seed: 8881, numRuns: 300 },
  );
});

test('attributes never take bytes from what follows them', () => {
  const bytes = encode(attributes, { size: 1n, mode: 2 });
  bytes.writeUInt32BE(8, 12);
  expect(() => decode(shownAttributes, bytes)).toThrow(
    new XdrError('the attributes are shorter than their bitmap says'),
  );
});
