import { describe, expect, it } from 'vitest';
import { attributeMask } from '../../src/protocol/attributes.ts';
import { COMMIT, READ, Stable, WRITE } from '../../src/protocol/operations/data.ts';
import { WRITE_WITH_ADVICE } from '../../src/protocol/operations/drafts.ts';
import {
  filesDevice,
  filesLayout,
  GETDEVICEINFO,
  IoMode,
  LAYOUTCOMMIT,
  LAYOUTGET,
  LAYOUTRETURN,
} from '../../src/protocol/operations/layouts.ts';
import { GETATTR, PUTFH, PUTROOTFH } from '../../src/protocol/operations/names.ts';
import { ExchangeFlag, SequenceFlag } from '../../src/protocol/operations/session.ts';
import { CLOSE } from '../../src/protocol/operations/state.ts';
import { NfsError, Status } from '../../src/protocol/status.ts';
import { placeOf } from '../../src/protocol/stripes.ts';
import { ANONYMOUS_STATEID, MAX_UINT64 } from '../../src/protocol/types.ts';
import { decode } from '../../src/xdr/codec.ts';
import { memoryDialer } from '../rpc/memory-transport.ts';
import { LEASE, outcome, Peer, settle, setUp } from './fixture.ts';

const WHOLE = { offset: 0n, length: MAX_UINT64, type: 1 };
const body = Buffer.alloc(0);
const units = (letters: string) => [...letters].map((letter) => letter.repeat(64)).join('');

async function cluster(striping = {}) {
  const rig = await setUp({ striping: { dataServers: 3, stripeUnit: 64, ...striping } });
  const { server, peer } = rig;
  rig.faults.trackUnstable();
  rig.write('file');
  const file = await peer.open('file');
  const stateid = { ...file.stateid, seqid: 0 };
  const getLayout = (iomode = IoMode.RW, given = file.stateid) =>
    peer.call(
      file.on,
      LAYOUTGET({ ...WHOLE, signalAvailable: false, iomode, minLength: 0n, stateid: given, maxCount: 4096 }),
    );
  const granted = await getLayout();
  const layout = decode(filesLayout, granted.segments[0].body);
  const getDevice = (maxCount = 4096) =>
    peer.call([], GETDEVICEINFO({ deviceId: layout.deviceId, type: 1, maxCount, notifyTypes: [6] }));
  const device = decode(filesDevice, (await getDevice()).body);
  const peers = server.dataServers.map(({ acceptor }) => new Peer(memoryDialer(acceptor)));
  for (const one of peers) await one.connect();
  const at = (unit: number, request: (offset: bigint) => never) => {
    const place = placeOf(layout, device, BigInt(unit * 64));
    return peers[place.dataServer].call([PUTFH(place.fileHandle ?? file.handle)], request(place.offset));
  };
  return {
    ...rig,
    ...{ file, stateid, granted, layout, peers, at, getLayout, getDevice },
    put: (unit: number, text: string, more = {}) =>
      at(unit, (offset) => WRITE({ stateid, offset, stable: 0, data: [Buffer.from(units(text))], ...more })),
    size: async () => (await peer.call(file.on, GETATTR(attributeMask('size')))).size,
    commitLayout: (lastWriteOffset: bigint, reclaim = false) =>
      peer.call(
        file.on,
        LAYOUTCOMMIT({ ...WHOLE, reclaim, stateid: granted.stateid, lastWriteOffset, body }),
      ),
    giveBack: (iomode = IoMode.ANY) => {
      const what = { kind: 'file', ...WHOLE, stateid: granted.stateid, body };
      return peer.call(file.on, LAYOUTRETURN({ reclaim: false, type: 1, iomode, what }));
    },
  };
}

describe('striped layouts', () => {
  const shuffled = { stripeIndices: [2, 0, 1, 0], firstStripeIndex: 2 };
  it.each([
    {},
    shuffled,
    { sparse: true, ...shuffled },
    { sparse: true, sparseHandles: 'one' },
    { sparse: true, sparseHandles: 'none' },
  ])('puts each stripe unit in its place under %j', async (striping) => {
    const { put, at, read, stateid, server } = await cluster(striping);
    for (const [unit, letter] of [...'abcdefghi'].entries()) await put(unit, letter);
    expect(read('file')).toBe(units('abcdefghi'));
    expect(`${(await at(5, (offset) => READ({ stateid, offset, count: 999 }))).data}`).toBe(units('f'));
    const written = server.dataServers.map(({ work }) => work.bytesWritten / 64);
    expect(written).toEqual(striping.stripeIndices ? [4, 3, 2] : [3, 3, 3]);
    expect(server.work.bytesWritten).toBe(0);
  });

  it('gives each server its role, and refuses I/O that the layout does not allow', async () => {
    const { peer, peers, put, file, granted, layout, stateid, giveBack, getLayout } = await cluster({
      sparse: true,
    });
    expect((await peer.exchangeId()).flags & 0x70000).toBe(ExchangeFlag.USE_PNFS_MDS);
    expect((await peers[0].exchangeId()).flags & 0x70000).toBe(ExchangeFlag.USE_PNFS_DS);
    for (const bad of [file.stateid, ANONYMOUS_STATEID, { ...granted.stateid, seqid: 0 }])
      expect(await outcome(put(0, 'a', { stateid: bad }))).toBe('BAD_STATEID');
    expect(await outcome(put(0, 'a', { offset: 64n }))).toBe('PNFS_IO_HOLE');
    expect(await outcome(peers[0].call([], PUTFH(layout.fileHandles[1])))).toBe('BADHANDLE');
    expect(await outcome(peers[0].call([], PUTROOTFH()))).toBe('NOTSUPP');
    expect((await put(0, 'ab')).count).toBe(64);
    await getLayout(IoMode.READ, stateid);
    expect(await giveBack(IoMode.RW)).toMatchObject({ seqid: 3 });
    expect(await outcome(put(0, 'a'))).toBe('PNFS_NO_LAYOUT');
  });

  it('shows the size only after LAYOUTCOMMIT or a write with LAYOUT_SYNC4', async () => {
    const { put, at, size, commitLayout, stateid } = await cluster();
    await put(1, 'b', { stable: Stable.FILE_SYNC });
    expect(await size()).toBe(0n);
    expect(await commitLayout(127n)).toEqual({ newSize: 128n });
    await put(4, 'e');
    const data = [[Buffer.from('c')]];
    const synced = await at(2, (offset) =>
      WRITE_WITH_ADVICE({ stateid, offset, stable: 3, flags: [], data }),
    );
    expect([synced.committed, await size()]).toEqual([Stable.LAYOUT_SYNC, 129n]);
  });

  it('loses only what the restarted data server took, and changes only its verifier', async () => {
    const { put, at, read, server, peers, peer, file, stateid } = await cluster();
    const before = [await put(0, 'a'), await put(1, 'b')];
    await at(0, () => COMMIT({ offset: 0n, count: 0 }));
    for (const unit of [3, 6, 7]) await put(unit, 'x');
    await peer.call(file.on, WRITE({ stateid, offset: 192n, stable: 2, data: [Buffer.from(units('m'))] }));
    await server.dataServers[0].restart({ loseUnstable: true });
    expect(read('file')).toBe(units('ab\0m\0\0\0x'));
    await peers[0].connect();
    expect((await put(0, 'a')).verifier).not.toBe(before[0].verifier);
    expect((await put(1, 'b')).verifier).toBe(before[1].verifier);
  });

  it('commits for all at the metadata server, under one verifier, if the layout says so', async () => {
    const { put, at, read, server, peer, file } = await cluster({ commitThroughMds: true });
    const commit = COMMIT({ offset: 0n, count: 0 });
    const { verifier } = await put(0, 'a');
    expect(await outcome(at(0, () => commit))).toBe('INVAL');
    expect(await peer.call(file.on, commit)).toBe(verifier);
    await put(0, 'x');
    await server.dataServers[0].restart({ loseUnstable: true });
    expect(read('file')).toBe(units('a'));
    expect(await peer.call(file.on, commit)).not.toBe(verifier);
  });

  it('ends a recalled layout when it is returned, forgotten, or kept for a lease', async () => {
    const { faults, peer, server, clock, getLayout, giveBack } = await cluster();
    const recall = async () => {
      expect(faults.recallLayouts('file')).toBe(1);
      await settle();
    };
    await recall();
    expect(peer.called('CB_LAYOUTRECALL')).toMatchObject([{ what: { kind: 'file', stateid: { seqid: 2 } } }]);
    expect(await outcome(getLayout())).toBe('RECALLCONFLICT');
    await giveBack();
    await getLayout();
    peer.onCallback = () => Promise.reject(new NfsError(Status.NOMATCHING_LAYOUT));
    await recall();
    expect(server.layouts()).toBe(0);
    peer.onCallback = () => {};
    await getLayout();
    await recall();
    await clock.advance(LEASE / 2);
    await peer.renew();
    await clock.advance(LEASE / 2);
    expect([server.layouts(), await peer.renew()]).toEqual([0, SequenceFlag.RECALLABLE_STATE_REVOKED]);
  });

  it('tells of a changed device, and deletes one only when its layouts are back', async () => {
    const { faults, peer, server, clock, getDevice, giveBack } = await cluster();
    server.dataServers[1].endpoints = [
      { address: '127.0.0.1', port: 2049 },
      { address: '::1', port: 258 },
    ];
    await faults.changeDevice();
    expect(decode(filesDevice, (await getDevice()).body).dataServers[1]).toEqual([
      { netid: 'tcp', address: '127.0.0.1.8.1' },
      { netid: 'tcp6', address: '::1.1.2' },
    ]);
    expect(await outcome(getDevice(8))).toBe('TOOSMALL');
    const replaced = faults.replaceDevice();
    await clock.advance(1000);
    expect(peer.called('CB_NOTIFY_DEVICEID')).toMatchObject([[{ mask: [2] }]]);
    await giveBack();
    await clock.advance(1000);
    await replaced;
    expect(peer.called('CB_NOTIFY_DEVICEID')[1]).toMatchObject([{ mask: [4] }]);
    expect(await outcome(getDevice())).toBe('NOENT');
  });

  it('takes a layout back at CLOSE if it said so', async () => {
    const { peer, file, server, granted } = await cluster({ returnOnClose: true });
    await peer.call(file.on, CLOSE({ seqid: 0, stateid: file.stateid }));
    expect([granted.returnOnClose, server.layouts()]).toEqual([true, 0]);
  });

  it("forgets layouts at the metadata server's restart, and takes a LAYOUTCOMMIT that reclaims", async () => {
    const { peer, server, put, commitLayout, size } = await cluster();
    await put(0, 'a');
    await server.restart();
    expect(await outcome(put(0, 'a'))).toBe('BAD_STATEID');
    await peer.connect({ reclaiming: true });
    expect(await outcome(commitLayout(99n))).toBe('GRACE');
    await commitLayout(99n, true);
    expect(await size()).toBe(100n);
  });
});
