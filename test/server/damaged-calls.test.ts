import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { connect as connectSocket } from 'node:net';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import * as data from '../../src/protocol/operations/data.ts';
import * as drafts from '../../src/protocol/operations/drafts.ts';
import * as names from '../../src/protocol/operations/names.ts';
import * as session from '../../src/protocol/operations/session.ts';
import * as state from '../../src/protocol/operations/state.ts';
import * as xattr from '../../src/protocol/operations/xattr.ts';
import { Status } from '../../src/protocol/status.ts';
import { ZERO_VERIFIER } from '../../src/protocol/types.ts';
import { tcpDialer } from '../../src/rpc/stream/tcp.ts';
import { memoryDialer } from '../rpc/memory-transport.ts';
import { startReferenceServer } from '../support/index.js';
import { damaged, damages, memoryGauge, search } from './damage.ts';
import { at, b, CHANNEL, type Opened, outcome, Peer, settle, setUp } from './fixture.ts';

/** Calls that would succeed. */
function goodCalls(peer: Peer, { on, stateid }: Opened) {
  const { sessionId, clientid } = peer;
  const [name, bytes] = [b('new'), Buffer.from('data')];
  const range = { stateid, offset: 1n, length: 2n };
  const blocks = {
    ...range,
    blockSize: 16n,
    blockCount: 2n,
    reloffPattern: 8n,
    reloffBlocknum: 0n,
    pattern: bytes,
  };
  const copy = {
    sourceStateid: stateid,
    targetStateid: stateid,
    sourceOffset: 0n,
    targetOffset: 9n,
    count: 2n,
  };
  const attributes = {
    size: 1n,
    mode: 0o644,
    owner: b('0'),
    timeModifySet: { kind: 'client', time: 1n },
  } as const;
  const owner = { clientid, owner: name };
  const callbacks = { callbackProgram: 1, callbackSecurity: [{ kind: 'none' }] } as const;
  const terms = { flags: 2, fore: CHANNEL, back: CHANNEL };
  const onFile = [
    data.READ({ ...range, count: 9 }),
    data.WRITE({ ...range, stable: 0, data: [bytes] }),
    data.COMMIT({ offset: 0n, count: 0 }),
    data.ALLOCATE(range),
    data.DEALLOCATE(range),
    data.SEEK({ ...range, what: 0 }),
    data.IO_ADVISE({ ...range, count: 1n, hints: [2] }),
    data.CLONE(copy),
    data.COPY({ ...copy, consecutive: true, synchronous: true, sourceServers: [] }),
    data.WRITE_SAME({ ...blocks, stable: 0, blockNum: 1 }),
    drafts.INITIALIZE(blocks),
    drafts.IO_ADVICE({ ...range, count: 1n, flags: [1] }),
    drafts.READ_WITH_ADVICE({ ...range, count: 1n, flags: [1] }),
    drafts.WRITE_WITH_ADVICE({ ...range, stable: 0, flags: [1], data: [[bytes]] }),
    drafts.SET_WORKFLOW_TAG(1n),
    drafts.SESSION_CTL(terms),
    session.BACKCHANNEL_CTL(callbacks),
    names.ACCESS(63),
    names.GETATTR([0xffffffff, 0x0000ffff, 0xffffffff]),
    names.SETATTR({ stateid, attributes }),
    names.VERIFY({ size: 7n }),
    state.CLOSE({ seqid: 0, stateid }),
    state.OPEN_DOWNGRADE({ stateid, seqid: 0, shareAccess: 1, shareDeny: 0 }),
    state.TEST_STATEID([stateid]),
    state.LOCKT({ ...range, lockType: 1, owner }),
    state.LOCK({
      ...range,
      lockType: 2,
      reclaim: false,
      locker: { kind: 'new', openSeqid: 0, openStateid: stateid, lockSeqid: 0, owner },
    }),
    xattr.SETXATTR({ option: 0, name, value: bytes }),
    xattr.LISTXATTRS({ cookie: 0n, maxcount: 99 }),
  ];
  const onDirectory = [
    peer.openRequest(
      { kind: 'null', name },
      { want: state.Want.ANY_DELEG, how: { kind: 'unchecked', attributes } },
    ),
    peer.openRequest(
      { kind: 'null', name },
      { how: { kind: 'exclusive41', verifier: ZERO_VERIFIER, attributes: {} } },
    ),
    names.CREATE({ type: { kind: 'symlink', target: name }, name, attributes: { mode: 0o777 } }),
    names.READDIR({
      cookie: 0n,
      cookieVerifier: ZERO_VERIFIER,
      dircount: 0,
      maxcount: 999,
      attributes: [0x1a],
    }),
    names.RENAME({ oldName: b('file'), newName: name }),
    names.REMOVE(b('file')),
    names.SECINFO(b('file')),
  ];
  const alone = [
    session.EXCHANGE_ID({
      verifier: ZERO_VERIFIER,
      ownerId: name,
      flags: 0,
      stateProtect: { kind: 'none' },
      implementation: undefined,
    }),
    session.CREATE_SESSION({ clientid, sequenceid: 2, ...terms, ...callbacks }),
    session.BIND_CONN_TO_SESSION({ sessionId, direction: 3, useRdma: false }),
    drafts.SEQUENCE_QUERY[2]({ sessionId, slotid: 0 }),
  ];
  const sequence = peer.sequence(0, true);
  return [
    ...onFile.map((request) => [sequence, ...on, names.SAVEFH(), request]),
    ...onDirectory.map((request) => [sequence, ...at(''), names.SAVEFH(), request]),
    ...alone.map((request) => [request]),
  ];
}

it('a damaged call leaves the server whole: no fault, no stuck slot, no memory taken, and others go on', async () => {
  const { server, faults, peer: bystander, write, path } = await setUp();
  // These sizes are valid, but the test is not to fill the disk.
  const when = ({ length, blockSize = 1n, blockCount = length }) =>
    blockSize * blockCount > 1 << 20 && blockSize * blockCount < 2n ** 63n;
  for (const opName of ['INITIALIZE', 'WRITE_SAME', 'ALLOCATE'])
    faults.fail(opName, Status.NOSPC, { times: Infinity, when });
  const seen = new Set<string>();

  const property = fc.asyncProperty(fc.noBias(fc.nat(999)), damages, async (choice, steps) => {
    write('file', 'content');
    let armed = false;
    const peer = new Peer(
      memoryDialer(server.acceptor, ({ from, bytes, deliver }) =>
        deliver(armed && from === 'client' ? damaged(bytes, steps) : bytes),
      ),
    );
    await peer.connect();
    const calls = goodCalls(peer, await peer.open('file'));
    const growth = memoryGauge();
    armed = true;
    outcome(peer.send(calls[choice % calls.length])).then(
      (status) => seen.add(status),
      () => seen.add('no reply'),
    );
    await settle();
    expect(growth()).toBeLessThan(16);
    peer.channel.close();
    // The fence waits for whatever the call began.
    await bystander.send([session.DESTROY_CLIENTID(peer.clientid)]);
    await bystander.call(at(''), names.GETFH());
    chmodSync(path(''), 0o777);
    for (const name of readdirSync(path(''), 'latin1'))
      rmSync(Buffer.from(path(name), 'latin1'), { recursive: true });
  });
  await fc.assert(property, search(400));
  expect([...seen]).toEqual(expect.arrayContaining(['OK', 'BADXDR', 'INVAL', 'BAD_STATEID', 'no reply']));
  expect(server.state()).toMatchObject({ clients: 1, opens: 0, locks: 0, delegations: 0 });
});

it('a record that is only announced takes no memory, and one over the limit ends its connection', async () => {
  const server = await startReferenceServer();
  const bystander = new Peer(tcpDialer(server));
  await bystander.connect();
  const residentMiB = () =>
    Number(/RssAnon:\s+(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, 'utf8'))?.[1]) / 1024;
  const announce = async (length: number) => {
    const socket = connectSocket(server.port, server.host).on('error', () => {});
    const start = randomBytes(2048).fill(0, 8, 12);
    start.writeUInt32BE(0x80000000 + length);
    await new Promise((resolve) => socket.write(start, resolve));
    return socket.resume();
  };
  const before = residentMiB();
  const waiting = await Promise.all(Array.from({ length: 200 }, () => announce(1 << 20)));
  await once(await announce(0x7fffffff), 'close');
  await bystander.renew();
  expect(residentMiB() - before).toBeLessThan(50);
  for (const socket of waiting) socket.destroy();
  expect(await outcome(bystander.renew())).toBe('OK');
  bystander.channel.close();
});
