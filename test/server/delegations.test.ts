import { describe, expect, it } from 'vitest';
import { adviceOf } from '../../src/base/advice.ts';
import { attributeMask } from '../../src/protocol/attributes.ts';
import { READ, WRITE } from '../../src/protocol/operations/data.ts';
import { IO_ADVICE } from '../../src/protocol/operations/drafts.ts';
import { GETATTR, LINK, REMOVE, RENAME, SAVEFH, SETATTR } from '../../src/protocol/operations/names.ts';
import {
  BIND_CONN_TO_SESSION,
  ChannelDirection,
  SequenceFlag,
} from '../../src/protocol/operations/session.ts';
import { DELEGRETURN, FREE_STATEID, ShareAccess, Want } from '../../src/protocol/operations/state.ts';
import { SETXATTR } from '../../src/protocol/operations/xattr.ts';
import { NfsError, Status } from '../../src/protocol/status.ts';
import { ANONYMOUS_STATEID, type Stateid } from '../../src/protocol/types.ts';
import { at, b, bob, LEASE, outcome, type Peer, pending, settle, setUp } from './fixture.ts';

const reading = { access: ShareAccess.READ, want: Want.ANY_DELEG };
const writing = { access: ShareAccess.BOTH, want: Want.ANY_DELEG };
const sizeAndChange = GETATTR(attributeMask('size', 'change'));
const bindBack = (peer: Peer) =>
  peer.send([
    BIND_CONN_TO_SESSION({ sessionId: peer.sessionId, direction: ChannelDirection.BACK, useRdma: false }),
  ]);

async function delegated(how: typeof reading | typeof writing, options = {}) {
  const context = await setUp(options);
  context.write('file', 'content', 0o600);
  context.write('second');
  const file = await context.peer.open('file', how);
  const { stateid } = file.delegation as { stateid: Stateid };
  return { ...context, file, stateid, other: await context.connect() };
}

describe('granting', () => {
  it('gives read delegations to many readers, and a write delegation to a lone writer', async () => {
    const { peer, other, file } = await delegated(reading);
    expect(file.delegation.kind).toBe('read');
    expect((await other.open('file', reading)).delegation.kind).toBe('read');
    expect((await peer.open('second', writing)).delegation.kind).toBe('write');
  });

  it('gives none while another client writes, without a backchannel, or when turned off', async () => {
    const { peer, other, connect } = await delegated(reading);
    await other.open('second');
    expect((await peer.open('second', reading)).delegation.kind).toBe('noneExt');
    expect((await (await connect({ sessionFlags: 0 })).open('file', reading)).delegation.kind).toBe(
      'noneExt',
    );
    expect((await delegated(reading, { delegations: false })).file.delegation.kind).toBe('noneExt');
  });

  it('stops at the limit, and asks for half of them back', async () => {
    const { peer } = await delegated(reading, { limits: { delegationsPerClient: 1 } });
    expect((await peer.open('second', reading)).delegation.kind).toBe('noneExt');
    await settle();
    expect(peer.called('CB_RECALL_ANY')).toEqual([{ objectsToKeep: 0, typeMask: [3] }]);
  });

  it('at the limit, spares the older one if it is advised RECENTLY_USED', async () => {
    const { peer, file, stateid, write } = await delegated(reading, { limits: { delegationsPerClient: 2 } });
    write('third');
    const second = (await peer.open('second', reading)).delegation as { stateid: Stateid };
    await peer.call(
      file.on,
      IO_ADVICE({ stateid, offset: 0n, count: 0n, flags: [adviceOf('recently_used')] }),
    );
    await peer.open('third', reading);
    await settle();
    expect(peer.called('CB_RECALL')).toMatchObject([{ stateid: second.stateid }]);
    expect(peer.called('CB_RECALL_ANY')).toEqual([]);
  });

  it("gives no other user of the client the holder's access", async () => {
    const { peer, file, stateid } = await delegated(writing);
    const claim = peer.openRequest({ kind: 'delegCurFh', stateid });
    for (const request of [READ({ stateid, offset: 0n, count: 9 }), claim]) {
      expect(await outcome(peer.call(file.on, request, { user: bob }))).toBe('ACCESS');
    }
  });
});

describe('a recall', () => {
  const both = [...at(''), SAVEFH()];
  it.each([
    [
      'WRITE',
      at('file'),
      WRITE({ stateid: ANONYMOUS_STATEID, offset: 0n, stable: 0, data: [Buffer.from('x')] }),
    ],
    ['SETATTR', at('file'), SETATTR({ stateid: ANONYMOUS_STATEID, attributes: { mode: 0o644 } })],
    ['SETXATTR', at('file'), SETXATTR({ option: 0, name: b('a'), value: Buffer.from('b') })],
    ['REMOVE', both, REMOVE(b('file'))],
    ['RENAME of it', both, RENAME({ oldName: b('file'), newName: b('new') })],
    ['RENAME over it', both, RENAME({ oldName: b('second'), newName: b('file') })],
    ['LINK', [...at('file'), SAVEFH(), ...at('')], LINK(b('new'))],
  ])("holds off another client's %s until the delegation is returned", async (_, before, request) => {
    const { peer, other, file, stateid } = await delegated(reading);
    expect(await outcome(other.call(before, request))).toBe('DELAY');
    expect(await outcome(other.call(before, request))).toBe('DELAY');
    await settle();
    expect(peer.called('CB_RECALL')).toEqual([{ stateid, truncate: false, fileHandle: file.handle }]);
    await peer.call(file.on, DELEGRETURN(stateid));
    expect(await outcome(other.call(before, request))).toBe('OK');
  });

  it('leaves the holder time to turn its local open and lock into server state', async () => {
    const { peer, other, file, stateid } = await delegated(writing);
    expect(await outcome(other.open('file', reading))).toBe('DELAY');
    const local = await peer.call(
      file.on,
      peer.openRequest({ kind: 'delegCurFh', stateid }, { owner: 'local' }),
    );
    await peer.lock({ on: file.on, stateid: local.stateid });
    await peer.call(file.on, DELEGRETURN(stateid));
    expect(await outcome(other.lock(await other.open('file')))).toBe('DENIED');
  });

  it('names the OPEN whose reply it overtakes', async () => {
    const { peer, faults, write } = await setUp();
    write('file');
    const hold = faults.holdReply('OPEN');
    const opening = pending(peer.open('file', { ...reading, slot: 3 }));
    await hold.triggered;
    faults.recall('file');
    await settle();
    expect(opening.done).toBe(false);
    expect(peer.called('CB_SEQUENCE')).toMatchObject([
      { referringCallLists: [{ sessionId: peer.sessionId, calls: [{ slotid: 3, sequenceid: 1 }] }] },
    ]);
  });

  it('waits while the connection is down, and comes on the one that is bound next', async () => {
    const { peer, faults, clock } = await delegated(reading);
    peer.channel.close();
    await peer.dial();
    faults.recall();
    expect(await peer.renew()).toBe(SequenceFlag.CB_PATH_DOWN | SequenceFlag.CB_PATH_DOWN_SESSION);
    await bindBack(peer);
    await clock.advance(0);
    expect(peer.called('CB_RECALL')).toHaveLength(1);
    expect(await peer.renew()).toBe(0);
  });

  it('is sent again on a new session, and after the client has answered DELAY', async () => {
    const { peer, faults, clock } = await delegated(reading);
    peer.onCallback = () => new Promise(() => {});
    faults.recall();
    await settle();
    peer.onCallback = () => Promise.reject(new NfsError(Status.DELAY));
    await peer.createSession(2);
    await clock.advance(0);
    peer.onCallback = () => undefined;
    for (let second = 0; second < 3; second++) await clock.advance(1000);
    expect(peer.called('CB_RECALL')).toHaveLength(3);
  });

  it('that is ignored for a lease ends in revocation', async () => {
    const { peer, other, clock, file, stateid } = await delegated(writing);
    await outcome(other.open('file'));
    await clock.advance(LEASE - 1);
    await peer.renew();
    expect(await outcome(other.open('file'))).toBe('DELAY');
    await clock.advance(1);
    expect(await outcome(other.open('file'))).toBe('OK');
    expect(await outcome(peer.call(file.on, DELEGRETURN(stateid)))).toBe('DELEG_REVOKED');
    expect(peer.statusFlags).toBe(SequenceFlag.RECALLABLE_STATE_REVOKED);
    await peer.call([], FREE_STATEID(stateid));
    expect(await peer.renew()).toBe(0);
  });
});

describe('CB_GETATTR', () => {
  it("shows another client the holder's size and a change, without a recall", async () => {
    const { peer, other, file } = await delegated(writing);
    const clean = await peer.call(file.on, sizeAndChange);
    peer.onCallback = () => clean;
    expect(await other.call(file.on, sizeAndChange)).toEqual(clean);
    peer.onCallback = () => ({ size: 99n, change: (clean.change as bigint) + 1n });
    const dirty = await other.call(file.on, sizeAndChange);
    expect(dirty.size).toBe(99n);
    expect(dirty.change).toBeGreaterThan(clean.change as bigint);
    expect(peer.called('CB_RECALL')).toEqual([]);
  });

  it('leaves alone a modification time that the holder has set', async () => {
    const { peer, other, file, stateid } = await delegated(writing);
    await peer.call(
      file.on,
      SETATTR({ stateid, attributes: { timeModifySet: { kind: 'client', time: 5n } } }),
    );
    const modified = async () => (await other.call(file.on, GETATTR(attributeMask('timeModify')))).timeModify;
    peer.onCallback = () => ({ size: 99n, change: 1n });
    expect(await modified()).toBeGreaterThan(5n);
    const clean = await peer.call(file.on, sizeAndChange);
    peer.onCallback = () => clean;
    expect(await modified()).toBe(5n);
  });

  it('gives way to a recall when the holder does not answer', async () => {
    const { peer, other, file, clock } = await delegated(writing);
    peer.onCallback = (opName) => opName === 'CB_GETATTR' && new Promise(() => {});
    const asking = outcome(other.call(file.on, sizeAndChange));
    await clock.advance(1000);
    expect(await asking).toBe('DELAY');
    expect(peer.called('CB_RECALL')).toHaveLength(1);
  });
});

describe('the backchannel', () => {
  it.each([1, 2] as const)(
    'repairs a slot through CB_SEQUENCE_QUERY in minor version %i',
    async (minorVersion) => {
      const { connect, faults } = await setUp();
      const peer = await connect({ minorVersion });
      faults.skewCallbackSlot(0);
      await faults.recallSlot(2);
      expect(peer.callbacks.map(({ opName }) => opName)).toEqual([
        'CB_SEQUENCE_QUERY',
        'CB_SEQUENCE',
        'CB_RECALL_SLOT',
      ]);
      expect((await peer.send([peer.sequence()]))[0]).toMatchObject({
        targetHighestSlotid: 2,
        statusFlags: 0,
      });
    },
  );

  it('closes a connection on which a callback goes unanswered, and finishes it on the next', async () => {
    const { peer, faults, clock } = await setUp();
    peer.onCallback = () => new Promise(() => {});
    const sending = faults.recallAny(1);
    await clock.advance(LEASE / 2);
    await peer.channel.closed;
    peer.onCallback = () => undefined;
    await peer.dial();
    await bindBack(peer);
    await clock.advance(100);
    await sending;
    expect(peer.called('CB_SEQUENCE')).toMatchObject([{ sequenceid: 1 }, { sequenceid: 2 }]);
  });
});
