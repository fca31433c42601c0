import { existsSync, readFileSync, rmdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { COMMIT, Stable, WRITE } from '../../src/protocol/operations/data.ts';
import { CREATE, GETFH, PUTROOTFH, REMOVE } from '../../src/protocol/operations/names.ts';
import { DESTROY_CLIENTID, SessionFlag } from '../../src/protocol/operations/session.ts';
import { DelegationType, FREE_STATEID, Want } from '../../src/protocol/operations/state.ts';
import { ANONYMOUS_STATEID, MAX_UINT64 } from '../../src/protocol/types.ts';
import { tcpDialer } from '../../src/rpc/stream/tcp.ts';
import { instantDisk } from '../../src/server/files/disk.ts';
import { startServer } from '../../src/server/server.ts';
import { startReferenceServer } from '../support/index.js';
import {
  at,
  b,
  LEASE,
  type Opened,
  outcome,
  Peer,
  pending,
  scratchDirectory,
  settle,
  setUp,
} from './fixture.ts';

const mkdir = CREATE({ type: { kind: 'directory' }, name: b('once'), attributes: {} });
const write = (text: string, offset: bigint, stable: number = Stable.UNSTABLE) =>
  WRITE({ stateid: ANONYMOUS_STATEID, offset, stable, data: [Buffer.from(text)] });
const commit = COMMIT({ offset: 0n, count: 0 });
const reclaim = (peer: Peer, { on }: Opened, delegationType = 0) =>
  peer.call(on, peer.openRequest({ kind: 'previous', delegationType }));

async function withOpenFile() {
  const context = await setUp();
  context.write('file');
  return { ...context, file: await context.peer.open('file', { want: Want.ANY_DELEG }) };
}

describe('the grace period', () => {
  it('keeps others out while a client reclaims its open, lock and delegation, and ends when it has', async () => {
    const { peer, server, connect, file } = await withOpenFile();
    await server.restart();
    const newcomer = await connect();
    expect(await outcome(newcomer.open('file'))).toBe('GRACE');
    expect(await outcome(newcomer.call(file.on, write('x', 0n)))).toBe('GRACE');
    expect(await outcome(newcomer.call(at(''), REMOVE(b('file'))))).toBe('GRACE');
    await peer.connect({ reclaiming: true });
    const { stateid, delegation } = await reclaim(peer, file, DelegationType.WRITE);
    expect(delegation).toMatchObject({ kind: 'write', recall: false });
    await peer.lock({ on: file.on, stateid }, 0n, MAX_UINT64, { reclaim: true });
    await peer.finishReclaim();
    expect(server.state()).toMatchObject({ inGrace: false, opens: 1, locks: 1, delegations: 1 });
    expect(await outcome(reclaim(peer, file))).toBe('NO_GRACE');
  });

  it('lasts one lease, and whoever missed it cannot reclaim after the next restart', async () => {
    const { peer, server, connect, clock, file } = await withOpenFile();
    await server.restart();
    await clock.advance(LEASE - 1);
    const newcomer = await connect();
    expect(await outcome(newcomer.open('file'))).toBe('GRACE');
    await clock.advance(1);
    await newcomer.lock(await newcomer.open('file'));
    await server.restart();
    await peer.connect({ reclaiming: true });
    expect(await outcome(reclaim(peer, file))).toBe('RECLAIM_BAD');
  });

  it('is closed to a client that had not yet learnt of a revocation', async () => {
    for (const learnt of [false, true]) {
      const { peer, server, faults, file } = await withOpenFile();
      const lock = await peer.lock(file);
      faults.revoke('locks');
      if (learnt) await peer.call([], FREE_STATEID(lock));
      await server.restart();
      await peer.connect({ reclaiming: true });
      expect(await outcome(reclaim(peer, file))).toBe(learnt ? 'OK' : 'NO_GRACE');
    }
  });

  it('goes on through a second restart', async () => {
    const { peer, server, file } = await withOpenFile();
    await server.restart();
    await server.restart();
    await peer.connect({ reclaiming: true });
    expect(await outcome(reclaim(peer, file))).toBe('OK');
  });

  it('does not wait for a client that has left or expired', async () => {
    const { peer, server, connect, clock } = await withOpenFile();
    await connect();
    await peer.send([DESTROY_CLIENTID(peer.clientid)]);
    await clock.advance(LEASE);
    await server.restart();
    expect(server.state().inGrace).toBe(false);
  });
});

describe('stable storage', () => {
  it('is reached before a stable WRITE, a COMMIT or a change to a directory is answered', async () => {
    const waiting: (() => void)[] = [];
    const sync = () => new Promise<void>((resume) => waiting.push(resume));
    const context = await setUp({ disk: { ...instantDisk, sync } });
    context.write('file');
    await context.peer.call(at('file'), write('x', 0n));
    for (const [path, request] of [
      ['file', write('x', 0n, Stable.DATA_SYNC)],
      ['file', commit],
      ['', mkdir],
    ] as const) {
      const call = pending(context.peer.call<unknown>(at(path), request));
      await settle();
      expect(call.done).toBe(false);
      for (const resume of waiting.splice(0)) resume();
      await call.result;
    }
  });

  it('keeps committed data through a crash that loses the rest, and the verifier shows the loss', async () => {
    const { peer, server, faults, read, file } = await withOpenFile();
    faults.trackUnstable();
    const { verifier } = await peer.call(file.on, write('committed', 0n));
    expect(await peer.call(file.on, commit)).toBe(verifier);
    await peer.call(file.on, write('lost and longer', 3n));
    await server.restart({ loseUnstable: true });
    await peer.connect();
    expect(read('file')).toBe('committed');
    expect(await peer.call(file.on, commit)).not.toBe(verifier);
  });

  it('that fails makes the verifier change, so that every client writes again', async () => {
    const sync = () => Promise.reject(Object.assign(new Error('disk'), { code: 'EIO' }));
    const context = await setUp({ disk: { ...instantDisk, sync } });
    context.write('file');
    const { verifier } = await context.peer.call(at('file'), write('x', 0n));
    expect(await outcome(context.peer.call(at('file'), commit))).toBe('IO');
    expect((await context.peer.call(at('file'), write('x', 0n))).verifier).not.toBe(verifier);
  });
});

describe('the persistent reply cache', () => {
  it('answers a replay after SIGKILL with the first reply, and anything new with DEADSESSION', async () => {
    const server = await startReferenceServer({ args: ['--persist'] });
    const peer = Object.assign(new Peer(tcpDialer(server)), { sessionFlags: SessionFlag.PERSIST });
    expect((await peer.connect()).flags).toBe(SessionFlag.PERSIST);
    const call = [peer.sequence(2, true), PUTROOTFH(), mkdir, GETFH()];
    const first = await peer.send(call);
    rmdirSync(join(server.directory, 'once'));
    await server.restart();
    await peer.dial();
    expect(await peer.send(call)).toEqual(first);
    expect(existsSync(join(server.directory, 'once'))).toBe(false);
    expect(await outcome(peer.renew())).toBe('DEADSESSION');
  });

  it('does not run again a call that a crash cut short', async () => {
    const { connect, server, faults } = await setUp({ persist: true });
    const peer = await connect({ sessionFlags: SessionFlag.PERSIST });
    const hold = faults.holdOperation('GETFH');
    const call = [peer.sequence(0, true), PUTROOTFH(), mkdir, GETFH()];
    pending(peer.send(call));
    await hold.triggered;
    await server.restart();
    await peer.dial();
    expect(await outcome(peer.send(call))).toBe('RETRY_UNCACHED_REP');
  });

  it('is not granted unless the server was told to keep one', async () => {
    const { newPeer } = await setUp();
    expect((await newPeer({ sessionFlags: SessionFlag.PERSIST }).connect()).flags).toBe(0);
  });
});

describe('the state directory', () => {
  it('must lie outside the export, also when a link leads there', async () => {
    const [directory, outside] = [scratchDirectory(), scratchDirectory()];
    symlinkSync(directory, join(outside, 'link'));
    const starting = startServer({ directory, stateDirectory: join(outside, 'link/state') });
    await expect(starting).rejects.toThrow(/inside the export.*--state/);
  });

  it('serves one server at a time', async () => {
    const stateDirectory = scratchDirectory();
    await setUp({ stateDirectory });
    await expect(startServer({ directory: scratchDirectory(), stateDirectory })).rejects.toThrow(
      'another server',
    );
  });

  it.each([
    ['{"format":2}', 'newer version'],
    ['{"format":1,"secret":5}', 'damaged'],
    ['{"form', 'damaged'],
    ['null', 'damaged'],
  ])('is left as it is when it holds %s', async (content, cause) => {
    const stateDirectory = scratchDirectory();
    writeFileSync(join(stateDirectory, 'server.json'), content);
    await expect(startServer({ directory: scratchDirectory(), stateDirectory })).rejects.toThrow(cause);
    expect(readFileSync(join(stateDirectory, 'server.json'), 'utf8')).toBe(content);
  });
});
