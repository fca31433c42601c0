import { existsSync, rmdirSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { attributeMask } from '../../src/protocol/attributes.ts';
import { operation } from '../../src/protocol/operation.ts';
import { READ, SEEK } from '../../src/protocol/operations/data.ts';
import { SEQUENCE_QUERY, SESSION_CTL } from '../../src/protocol/operations/drafts.ts';
import { CREATE, GETATTR, GETFH, PUTROOTFH } from '../../src/protocol/operations/names.ts';
import {
  BIND_CONN_TO_SESSION,
  DESTROY_CLIENTID,
  DESTROY_SESSION,
  ExchangeFlag,
  SEQUENCE,
  type SequenceArgs,
  SessionFlag,
} from '../../src/protocol/operations/session.ts';
import { ANONYMOUS_STATEID } from '../../src/protocol/types.ts';
import { nothing } from '../../src/xdr/codec.ts';
import { alice, at, b, CHANNEL, LEASE, outcome, type Peer, pending, settle, setUp } from './fixture.ts';

const mkdir = (name: string) => CREATE({ type: { kind: 'directory' }, name: b(name), attributes: {} });
const numbered = (peer: Peer, changes: Partial<SequenceArgs>) =>
  SEQUENCE({
    sessionId: peer.sessionId,
    sequenceid: 1,
    slotid: 1,
    highestSlotid: 1,
    cacheThis: false,
    ...changes,
  });

describe('the reply cache', () => {
  it('answers a replay on a new connection with the first reply, and does not run it again', async () => {
    const { peer, path } = await setUp();
    const call = [peer.sequence(1, true), PUTROOTFH(), mkdir('once'), GETFH()];
    const first = await peer.send(call);
    rmdirSync(path('once'));
    await peer.dial();
    expect(await peer.send(call)).toEqual(first);
    expect(existsSync(path('once'))).toBe(false);
  });

  it('answers RETRY_UNCACHED_REP to the replay of a call that did not ask for caching', async () => {
    const { peer } = await setUp();
    const call = [peer.sequence(), PUTROOTFH(), mkdir('once')];
    await peer.send(call);
    await expect(peer.send(call)).rejects.toThrow('PUTROOTFH: NFS4ERR_RETRY_UNCACHED_REP');
  });

  it('calls a retry false when its arguments or its user differ', async () => {
    const { peer } = await setUp();
    const sequence = peer.sequence(0, true);
    await peer.send([sequence, PUTROOTFH(), mkdir('one')]);
    expect(await outcome(peer.send([sequence, PUTROOTFH(), mkdir('two')]))).toBe('SEQ_FALSE_RETRY');
    expect(await outcome(peer.send([sequence, PUTROOTFH(), mkdir('one')], alice))).toBe('SEQ_FALSE_RETRY');
    expect(await outcome(peer.send([sequence, PUTROOTFH(), mkdir('one')]))).toBe('OK');
  });

  it('answers DELAY to a replay while the first run is in progress', async () => {
    const { peer, faults } = await setUp();
    const hold = faults.holdOperation('CREATE');
    const call = [peer.sequence(0, true), PUTROOTFH(), mkdir('slow')];
    const first = peer.send(call);
    await hold.triggered;
    expect(await outcome(peer.send(call))).toBe('DELAY');
    hold.release();
    expect(await first).toEqual(await peer.send(call));
  });

  it.each([
    ['SEQ_MISORDERED', { sequenceid: 2 }],
    ['SEQ_MISORDERED', { sequenceid: 0 }],
    ['BADSLOT', { slotid: 8 }],
    ['BADSESSION', { sessionId: b('x'.repeat(16)) }],
  ])('answers %s to %o and leaves the slot as it was', async (status, changes) => {
    const { peer } = await setUp();
    expect(await outcome(peer.send([numbered(peer, changes)]))).toBe(status);
    expect(await outcome(peer.send([numbered(peer, {})]))).toBe('OK');
  });

  it('lets a sequence number wrap around', async () => {
    const { peer, faults } = await setUp();
    faults.skewSlot(1, -1);
    expect(await outcome(peer.send([numbered(peer, { sequenceid: 0 })]))).toBe('OK');
  });
});

describe('a COMPOUND', () => {
  it('must have its session operations in the right places', async () => {
    const { peer } = await setUp();
    const bind = BIND_CONN_TO_SESSION({ sessionId: peer.sessionId, direction: 1, useRdma: false });
    expect(await outcome(peer.send([PUTROOTFH()]))).toBe('OP_NOT_IN_SESSION');
    expect(await outcome(peer.send([bind, PUTROOTFH()]))).toBe('NOT_ONLY_OP');
    expect(await outcome(peer.call([], bind))).toBe('NOT_ONLY_OP');
    expect(await outcome(peer.call([], numbered(peer, {})))).toBe('SEQUENCE_POS');
    expect(await outcome(peer.call([DESTROY_SESSION(peer.sessionId)], PUTROOTFH()))).toBe('NOT_ONLY_OP');
  });

  it('tells an operation that the server lacks from one that does not exist', async () => {
    const { peer, connect } = await setUp();
    expect(await outcome(peer.call([], operation(46, 'GET_DIR_DELEGATION', nothing, nothing)()))).toBe(
      'NOTSUPP',
    );
    expect(await outcome(peer.call([], operation(999, 'UNKNOWN', nothing, nothing)()))).toBe('OP_ILLEGAL');
    const older = await connect({ minorVersion: 1 });
    expect(await outcome(older.call([], SEEK({ stateid: ANONYMOUS_STATEID, offset: 0n, what: 0 })))).toBe(
      'OP_ILLEGAL',
    );
    expect(await outcome(connect({ minorVersion: 0 as never }))).toBe('MINOR_VERS_MISMATCH');
  });

  it('is held to the sizes of its session, before anything is changed', async () => {
    const { connect, write, path } = await setUp();
    write('file', Buffer.alloc(5000));
    const peer = await connect({
      attrs: { ...CHANNEL, maxRequestSize: 512, maxResponseSize: 1024, maxResponseSizeCached: 128 },
    });
    const read = READ({ stateid: ANONYMOUS_STATEID, offset: 0n, count: 5000 });
    expect(await outcome(peer.send([numbered(peer, {}), ...Array(16).fill(PUTROOTFH())]))).toBe(
      'TOO_MANY_OPS',
    );
    expect(await outcome(peer.send([numbered(peer, {}), ...at('x'.repeat(600))]))).toBe('REQ_TOO_BIG');
    expect((await peer.call(at('file'), read)).data.length).toBeLessThan(1024);
    expect(await outcome(peer.call([...at('file'), read], GETFH()))).toBe('REP_TOO_BIG');
    expect(await outcome(peer.send([peer.sequence(0, true), PUTROOTFH(), mkdir('d')]))).toBe(
      'REP_TOO_BIG_TO_CACHE',
    );
    expect(existsSync(path('d'))).toBe(false);
  });
});

describe('client IDs', () => {
  it('stay the same for the same owner and verifier, and refuse another user', async () => {
    const { peer, newPeer } = await setUp();
    const { clientid } = peer;
    const again = await peer.exchangeId();
    expect([again.clientid, again.flags >>> 31]).toEqual([clientid, 1]);
    expect(await outcome(newPeer({ name: peer.name, user: alice }).connect())).toBe('CLID_INUSE');
  });

  it('lose their state when the client comes back with a new verifier', async () => {
    const { peer, connect, server, write } = await setUp();
    write('file');
    await peer.lock(await peer.open('file'));
    await connect({ name: peer.name, verifier: b('rebooted') });
    expect(server.state()).toMatchObject({ clients: 1, sessions: 1, opens: 0, locks: 0 });
  });

  it('answer a replayed CREATE_SESSION with the same session, and refuse a misordered one', async () => {
    const { peer, server } = await setUp();
    const { sessionId } = peer;
    expect((await peer.createSession(1)).sessionId).toBe(sessionId);
    expect(await outcome(peer.createSession(3))).toBe('SEQ_MISORDERED');
    expect(server.state().sessions).toBe(1);
  });

  it('expire one lease after the last SEQUENCE, which frees their locks', async () => {
    const { peer, connect, clock, write } = await setUp();
    const other = await connect();
    write('file');
    await peer.lock(await peer.open('file'));
    const file = await other.open('file');
    await clock.advance(LEASE - 1);
    expect(await outcome(other.lock(file))).toBe('DENIED');
    await clock.advance(1);
    expect(await outcome(other.lock(file))).toBe('OK');
    expect(await outcome(peer.renew())).toBe('BADSESSION');
    expect(await outcome(peer.createSession(2))).toBe('STALE_CLIENTID');
  });

  it('do not expire for time in which the server itself was stopped', async () => {
    const { peer, clock } = await setUp();
    await clock.advance(LEASE * 3);
    expect(await outcome(peer.renew())).toBe('OK');
  });

  it('are limited, as are their sessions and the memory of all reply caches', async () => {
    const { peer, connect } = await setUp({
      limits: { clients: 2, sessionsPerClient: 2, replyCaches: 4096 * 19 },
    });
    await peer.createSession(2);
    expect(await outcome(peer.createSession(3))).toBe('NOSPC');
    const second = await connect();
    expect((await second.send([second.sequence()]))[0].highestSlotid).toBe(2);
    expect(await outcome(connect())).toBe('DELAY');
  });
});

describe('the fence', () => {
  async function withCallInProgress() {
    const context = await setUp();
    context.write('file');
    await context.peer.lock(await context.peer.open('file'));
    const hold = context.faults.holdOperation('CREATE');
    const slow = context.peer.call([PUTROOTFH()], mkdir('late'), { slot: 1 });
    await hold.triggered;
    const expectToWait = async (call: Promise<unknown>) => {
      const fence = pending(call.then(() => existsSync(context.path('late'))));
      await settle();
      expect(fence.done).toBe(false);
      hold.release();
      expect(await fence.result).toBe(true);
      await slow;
    };
    return { ...context, expectToWait };
  }

  it('is granted in 4.2 unasked, and in 4.1 only when asked for', async () => {
    const { newPeer } = await setUp();
    const granted = async (settings: Partial<Peer>) => {
      const peer = newPeer(settings);
      await peer.dial();
      return (await peer.exchangeId()).flags & ExchangeFlag.SUPP_FENCE_OPS;
    };
    expect(await granted({})).toBe(4);
    expect(await granted({ minorVersion: 1 })).toBe(0);
    expect(await granted({ minorVersion: 1, exchangeFlags: 4 })).toBe(4);
  });

  it("accepts the flags that Linux's client sends with EXCHANGE_ID", async () => {
    const peer = (await setUp()).newPeer({ exchangeFlags: 0x1 | 0x2 | 0x100 | 0x20000 | 0x40000 });
    await peer.dial();
    expect((await peer.exchangeId()).flags & ExchangeFlag.USE_NON_PNFS).not.toBe(0);
  });

  it('makes DESTROY_SESSION, also a repeated one from another connection, wait for calls in progress', async () => {
    const { peer, expectToWait } = await withCallInProgress();
    const first = peer.send([DESTROY_SESSION(peer.sessionId)]);
    await peer.dial();
    expect(await outcome(peer.send([numbered(peer, { slotid: 2 })]))).toBe('DELAY');
    await expectToWait(Promise.race([first, peer.send([DESTROY_SESSION(peer.sessionId)])]));
    expect(await outcome(peer.renew())).toBe('BADSESSION');
  });

  it('makes EXCHANGE_ID with a new verifier wait for calls in progress', async () => {
    const { peer, expectToWait } = await withCallInProgress();
    peer.verifier = b('rebooted');
    await expectToWait(peer.exchangeId());
    expect(await outcome(peer.renew())).toBe('BADSESSION');
  });

  it('makes DESTROY_CLIENTID wait, and then remove every session, open and lock', async () => {
    const { peer, server, expectToWait } = await withCallInProgress();
    await peer.dial();
    await peer.createSession(2);
    await expectToWait(peer.send([DESTROY_CLIENTID(peer.clientid)]));
    expect(server.state()).toMatchObject({ clients: 0, sessions: 0, opens: 0, locks: 0 });
  });

  it('leaves DESTROY_CLIENTID to answer CLIENTID_BUSY for a client without it', async () => {
    const peer = await (await setUp()).connect({ minorVersion: 1 });
    expect(await outcome(peer.send([DESTROY_CLIENTID(peer.clientid)]))).toBe('CLIENTID_BUSY');
    await peer.call([], DESTROY_SESSION(peer.sessionId));
    expect(await outcome(peer.send([DESTROY_CLIENTID(peer.clientid)]))).toBe('OK');
  });
});

describe.each([1, 2] as const)('SEQUENCE_QUERY in minor version %i', (minorVersion) => {
  const query = (peer: Peer, slotid: number) =>
    SEQUENCE_QUERY[minorVersion]({ sessionId: peer.sessionId, slotid });

  it('tells the numbers of several slots, so that one out of step works again', async () => {
    const { connect, faults } = await setUp();
    const peer = await connect({ minorVersion });
    faults.skewSlot(0, 40);
    expect(await outcome(peer.renew())).toBe('SEQ_MISORDERED');
    const answers = await peer.send([query(peer, 0), query(peer, 1)]);
    expect(answers.map(({ sequenceid }) => sequenceid)).toEqual([41, 0]);
    peer.sequenceids[0] = 41;
    expect(await outcome(peer.renew())).toBe('OK');
  });

  it('must stand alone, must name a slot that exists, and renews no lease', async () => {
    const { connect, clock } = await setUp();
    const peer = await connect({ minorVersion });
    expect(await outcome(peer.call([], query(peer, 0)))).toBe('NOT_ONLY_OP');
    await clock.advance(LEASE - 1);
    expect(await outcome(peer.send([query(peer, 0), PUTROOTFH()]))).toBe('NOT_ONLY_OP');
    expect(await outcome(peer.send([query(peer, 8)]))).toBe('BADSLOT');
    expect(await outcome(peer.send([query(peer, 0)]))).toBe('OK');
    await clock.advance(1);
    expect(await outcome(peer.send([query(peer, 0)]))).toBe('BADSESSION');
  });
});

describe('small channels', () => {
  it('refuses a lone SEQUENCE that cannot be cached, and leaves its slot as it was', async () => {
    const { newPeer } = await setUp();
    const peer = newPeer({ attrs: { ...CHANNEL, maxResponseSizeCached: 10 } });
    await peer.connect({ reclaiming: true });
    expect(await outcome(peer.send([numbered(peer, { cacheThis: true })]))).toBe('REP_TOO_BIG_TO_CACHE');
    expect(await outcome(peer.send([numbered(peer, {}), PUTROOTFH()]))).toBe('OK');
  });

  it.each(['maxRequestSize', 'maxResponseSize'])('refuses a backchannel whose %s is 10', async (field) => {
    const { peer, connect } = await setUp();
    const back = { ...CHANNEL, [field]: 10 };
    expect(await outcome(connect({ backAttrs: back }))).toBe('TOOSMALL');
    expect(await outcome(peer.call([], SESSION_CTL({ flags: 0, fore: CHANNEL, back })))).toBe('TOOSMALL');
  });
});

describe('SESSION_CTL', () => {
  const resize = (fore: number, back = 8, flags = 0) =>
    SESSION_CTL({ flags, fore: { ...CHANNEL, maxRequests: fore }, back: { ...CHANNEL, maxRequests: back } });

  it('grows and shrinks the slot table up to the limit, from slot 0 only', async () => {
    const { peer } = await setUp();
    expect(await outcome(peer.call([], resize(20), { slot: 1 }))).toBe('INVAL');
    expect((await peer.call([], resize(100_000))).fore.maxRequests).toBe(256);
    expect(await outcome(peer.call([], PUTROOTFH(), { slot: 255 }))).toBe('OK');
    await peer.call([], resize(2));
    expect(await outcome(peer.call([], PUTROOTFH(), { slot: 2 }))).toBe('BADSLOT');
  });

  it('refuses to shrink a channel that is busy, but grows it', async () => {
    const { peer, faults } = await setUp();
    faults.holdOperation('GETATTR');
    pending(peer.call([PUTROOTFH()], GETATTR(attributeMask('size')), { slot: 1 }));
    peer.onCallback = () => new Promise(() => {});
    pending(faults.recallAny(0));
    await settle();
    expect(await outcome(peer.call([], resize(4)))).toBe('FORE_CHAN_BUSY');
    expect(await outcome(peer.call([], resize(8, 1)))).toBe('BACK_CHAN_BUSY');
    expect(await outcome(peer.call([], resize(9)))).toBe('OK');
  });

  it('returns no flag that was neither asked for nor returned before', async () => {
    const { connect } = await setUp();
    const peer = await connect({ sessionFlags: 0 });
    await peer.send([BIND_CONN_TO_SESSION({ sessionId: peer.sessionId, direction: 3, useRdma: false })]);
    expect((await peer.call([], resize(8))).flags).toBe(0);
    expect((await peer.call([], resize(8, 8, SessionFlag.CONN_BACK_CHAN))).flags).toBe(
      SessionFlag.CONN_BACK_CHAN,
    );
    expect((await peer.call([], resize(8))).flags).toBe(SessionFlag.CONN_BACK_CHAN);
  });

  it('adds a backchannel and persistence to a session that had neither', async () => {
    const { connect, faults } = await setUp({ persist: true });
    const peer = await connect({ sessionFlags: 0 });
    const flags = SessionFlag.PERSIST | SessionFlag.CONN_BACK_CHAN;
    expect((await peer.call([], resize(8, 8, flags))).flags).toBe(flags);
    await faults.recallAny(3);
    expect(peer.called('CB_RECALL_ANY')).toEqual([{ objectsToKeep: 3, typeMask: [3] }]);
  });
});
