// The faults that tests can set up, as a real mount meets them.
import { readdirSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { systemClock } from '../../src/base/clock.ts';
import { READ, WRITE } from '../../src/protocol/operations/data.ts';
import { GETFH, PUTROOTFH } from '../../src/protocol/operations/names.ts';
import { Status } from '../../src/protocol/status.ts';
import { ANONYMOUS_STATEID as stateid } from '../../src/protocol/types.ts';
import { mount } from '../support/index.js';
import { at, outcome, pending, settle, setUp } from './fixture.ts';

it('an OPEN or a RENAME that the server answers with DELAY waits on a real mount, then succeeds', async () => {
  const { server, faults, path, read } = await setUp({ clock: systemClock });
  const mounted = await mount({ port: await server.listen(), source: '127.0.0.1:/' });
  const delays = ['OPEN', 'RENAME'].map((opName) => faults.fail(opName, Status.DELAY, { times: 2 }));
  await mounted.run('echo waited >first; mv first second');
  expect(delays.map(({ hits }) => hits)).toEqual([2, 2]);
  expect([readdirSync(path('')), read('second')]).toEqual([['second'], 'waited\n']);
  await mounted.unmount();
});

describe('a fault', () => {
  it('applies as often as it is told, after those that it skips, to the calls that it picks', async () => {
    const { peer, faults, write } = await setUp();
    write('picked');
    write('other');
    faults.fail('LOOKUP', Status.IO, { skip: 1, times: 2, when: (name) => name === 'picked' });
    const outcomes = [];
    for (const name of ['picked', 'other', 'picked', 'picked', 'picked'])
      outcomes.push(await outcome(peer.handle(name)));
    expect(outcomes).toEqual(['OK', 'OK', 'IO', 'IO', 'OK']);
    expect(() => faults.fail('LOOKPU', Status.IO)).toThrow('no operation LOOKPU');
  });

  it('drops a reply or cuts its connection after the call has run', async () => {
    const { peer, faults } = await setUp();
    const call = [peer.sequence(0, true), PUTROOTFH(), GETFH()];
    faults.dropReply('GETFH');
    const dropped = pending(peer.send(call));
    await settle();
    expect(dropped.done).toBe(false);
    faults.cutBeforeReply('GETFH');
    await expect(peer.send(call)).rejects.toThrow('connection was lost');
    await peer.dial();
    faults.lack('GETFH');
    expect(await outcome(peer.send(call))).toBe('OK');
    expect(await outcome(peer.handle(''))).toBe('NOTSUPP');
  });

  it('shortens a read and a write, and holds a call back so that it lands late', async () => {
    const { peer, faults, write, read } = await setUp();
    write('file');
    const put = (text: string, slot = 0) =>
      peer.call(at('file'), WRITE({ stateid, offset: 0n, stable: 0, data: [Buffer.from(text)] }), { slot });
    const hold = faults.holdCall('WRITE');
    const late = put('la', 1);
    faults.shorten('WRITE', 4);
    faults.shorten('READ', 1);
    expect((await put('written')).count).toBe(4);
    expect(await peer.call(at('file'), READ({ stateid, offset: 0n, count: 9 }))).toEqual({
      eof: false,
      data: Buffer.from('w'),
    });
    hold.release();
    await late;
    expect(read('file')).toBe('lait');
  });
});
