import { expect, test } from 'vitest';
import { NO_BYTES } from '../../../src/base/byte-string.ts';
import { silentLog } from '../../../src/base/log.ts';
import { USUAL_TUNING } from '../../../src/client/options.ts';
import { Statistics } from '../../../src/client/reports/statistics.ts';
import { Backchannel } from '../../../src/client/session/backchannel.ts';
import { BACK_CHANNEL, foreChannel } from '../../../src/client/session/handshake.ts';
import { Session } from '../../../src/client/session/session.ts';
import { decodeReply, encodeCall } from '../../../src/protocol/compound.ts';
import { operation } from '../../../src/protocol/operation.ts';
import {
  CB_NOTIFY_LOCK,
  CB_RECALL,
  CB_SEQUENCE,
  CB_SEQUENCE_QUERY,
} from '../../../src/protocol/operations/callbacks.ts';
import { PUTROOTFH } from '../../../src/protocol/operations/names.ts';
import { Want } from '../../../src/protocol/operations/state.ts';
import { statusName } from '../../../src/protocol/status.ts';
import { ANONYMOUS_STATEID, CALLBACK_PROGRAM } from '../../../src/protocol/types.ts';
import { nothing } from '../../../src/xdr/codec.ts';
import { XdrReader } from '../../../src/xdr/reader.ts';
import { flatten } from '../../../src/xdr/writer.ts';
import { manualClock } from '../../rpc/manual-clock.ts';
import { connected, settle } from '../rig.ts';

const recall = CB_RECALL({ stateid: ANONYMOUS_STATEID, truncate: false, fileHandle: 'handle' });

test.for(['shared', 'dedicated'])(
  'a %s backchannel carries each callback, also after a cut',
  async (backchannel) => {
    const { client, faults, listener, clock, send, open, file } = await connected({ backchannel });
    const { args: handle } = await file('file');
    const [, { delegation }] = await send(PUTROOTFH(), open('file', Want.WRITE_DELEG));
    faults.cutConnections();
    await clock.advance(10);
    expect(client.status().backchannel).toBe(backchannel);

    listener.delegatedAttributes.mockReturnValue({ size: 5n, change: 9n, mode: 0o644 });
    expect(await faults.getattr('file')).toEqual({ size: 5n, change: 9n });
    await faults.recallAny(3);
    await faults.callback([CB_NOTIFY_LOCK({ fileHandle: handle, owner: { clientid: 0n, owner: 'waiter' } })]);
    faults.recall('file');
    await settle();
    expect(listener.recallAny.mock.calls).toEqual([[3]]);
    expect(listener.lockMayBeFree.mock.calls).toEqual([[handle, 'waiter']]);
    expect(listener.recall.mock.calls).toEqual([[handle, delegation.stateid]]);
  },
);

test('a recall that names the OPEN whose reply it overtook waits for that reply', async () => {
  const { faults, listener, clock, send, open, file, finish } = await connected();
  await file('file');
  const held = faults.holdReply('OPEN');
  const opening = send(PUTROOTFH(), open('file', Want.WRITE_DELEG));
  await held.triggered;
  faults.recall('file');
  await clock.advance(100);
  expect(listener.recall).not.toHaveBeenCalled();
  held.release();
  await finish(opening);
  await clock.advance(1000);
  expect(listener.recall).toHaveBeenCalled();
});

test.for([1, 2])('CB_SEQUENCE_QUERY repairs a callback slot in 4.%i', async (minorVersion) => {
  const { client, faults, listener } = await connected({ minorVersion });
  await faults.recallAny(1);
  faults.skewCallbackSlot(0, 9);
  await faults.recallAny(2);
  expect(listener.recallAny.mock.calls).toEqual([[1], [2]]);
  expect(client.stats()).toMatchObject({
    sessions: 1,
    operations: { CB_SEQUENCE_QUERY: { count: 1, errors: 0 } },
  });
});

const sessionId = 'sixteen bytes id';
const sequence = (changes = {}) =>
  CB_SEQUENCE({
    sessionId,
    sequenceid: 1,
    slotid: 0,
    highestSlotid: 0,
    cacheThis: true,
    referringCallLists: [],
    ...changes,
  });
const query = (changes = {}) => CB_SEQUENCE_QUERY[2]({ sessionId, slotid: 0, ...changes });
const bare = (code: number) => operation(code, 'other', nothing, nothing)();

function loneBackchannel() {
  const session = new Session(
    sessionId,
    2,
    { flags: 0, fore: foreChannel(USUAL_TUNING), back: BACK_CHANNEL },
    1,
  );
  const recalls = [];
  const backchannel = new Backchannel({
    clock: manualClock(),
    statistics: new Statistics(silentLog),
    extensions: true,
    session: () => session,
    listener: () => ({ recall: (handle) => recalls.push(handle) }),
    sessionExpected: () => false,
  });
  async function call(...requests) {
    const args = new XdrReader(flatten(encodeCall('back', NO_BYTES, 2, requests)));
    const reply = await backchannel.serve({ program: CALLBACK_PROGRAM, version: 1, procedure: 1, args });
    return decodeReply(new XdrReader(flatten(reply)), requests);
  }
  return { call, recalls };
}

test('a retried callback is answered from the cache', async () => {
  const { call, recalls } = loneBackchannel();
  expect(await call(sequence(), recall)).toEqual(await call(sequence(), recall));
  expect(recalls).toEqual(['handle']);
  expect((await call(query(), query({ slotid: 1 }))).results).toMatchObject([
    { sequenceid: 1 },
    { sequenceid: 0 },
  ]);
});

test.for([
  ['BADSESSION', 0, [sequence({ sessionId: 'another session!' })]],
  ['BADSESSION', 0, [query({ sessionId: 'another session!' })]],
  ['BADSLOT', 0, [sequence({ slotid: 0xffffffff })]],
  ['BADSLOT', 0, [query({ slotid: 16 })]],
  ['SEQ_MISORDERED', 0, [sequence({ sequenceid: 2 })]],
  ['SEQ_MISORDERED', 0, [sequence({ sequenceid: 0 })]],
  ['TOO_MANY_OPS', 0, [sequence(), ...Array(8).fill(recall)]],
  ['OP_NOT_IN_SESSION', 0, [recall]],
  ['NOT_ONLY_OP', 0, [query(), recall]],
  ['NOT_ONLY_OP', 1, [sequence(), query()]],
  ['SEQUENCE_POS', 1, [sequence(), sequence()]],
  ['NOTSUPP', 1, [sequence(), bare(7)]],
  ['OP_ILLEGAL', 1, [sequence(), bare(99)]],
  ['BADXDR', 1, [sequence(), bare(CB_RECALL.code)]],
])('a bad callback gets %s, and leaves its slot at %i', async ([status, sequenceid, requests]) => {
  const { call, recalls } = loneBackchannel();
  expect(statusName((await call(...requests)).failure.status)).toBe(`NFS4ERR_${status}`);
  expect([(await call(query())).results[0].sequenceid, recalls]).toEqual([sequenceid, []]);
});
