import { expect, test, vi } from 'vitest';
import { utf8 } from '../../../src/base/byte-string.ts';
import { machineCredential, userCredential } from '../../../src/base/credential.ts';
import { silentLog } from '../../../src/base/log.ts';
import type { Send } from '../../../src/client/compound-sender.ts';
import { PATIENCE_MILLISECONDS, TicketLapses } from '../../../src/client/security/ticket-lapse.ts';
import { COMMIT } from '../../../src/protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../../src/protocol/operations/drafts.ts';
import { ACCESS, PUTFH } from '../../../src/protocol/operations/names.ts';
import { CLOSE } from '../../../src/protocol/operations/state.ts';
import { TicketError } from '../../../src/rpc/gss/mechanism.ts';
import { manualClock } from '../../rpc/manual-clock.ts';

const who = userCredential(1, 1);
const file = PUTFH(utf8('f'));
const commit = [file, COMMIT({ offset: 0n, count: 0 })];
const close = [file, CLOSE({ seqid: 0, stateid: utf8('0123456789abcdef') })];

function setUp({ hadTicket = true, granted = false, patient = true } = {}) {
  const clock = manualClock();
  const warning = vi.fn();
  const state = { error: new TicketError('no ticket', 'run kinit') as TicketError | undefined };
  const lapses = new TicketLapses({
    expiryOf: () => (hadTicket ? 0 : undefined),
    machine: machineCredential(0, 0),
    machineMay: () => granted,
    clock,
    log: { ...silentLog, warning },
  });
  const server = async (credential) => {
    if (state.error && !credential.machine) throw state.error;
    return [credential.key];
  };
  return { clock, state, warning, send: lapses.around(server as Send, patient) };
}

test('I/O on an open file waits for a new ticket, and says so once', async () => {
  const { send, clock, state, warning } = setUp({ granted: true });
  const sending = send(who, commit);
  for (const _ of [1, 2, 3]) await clock.advance(1000);
  state.error = undefined;
  await clock.advance(1000);
  expect(await sending).toEqual([who.key]);
  expect(warning.mock.calls).toEqual([['no ticket; run kinit']]);
});

test.for([READ_WITH_ADVICE, WRITE_WITH_ADVICE])('$opName waits for a new ticket too', async (operation) => {
  const { send, clock, state } = setUp();
  const sending = send(who, [file, operation({})]);
  await clock.advance(1000);
  state.error = undefined;
  await clock.advance(1000);
  expect(await sending).toEqual([who.key]);
});

test('the wait ends, and later calls do not start it again', async () => {
  const { send, clock } = setUp();
  const failure = send(who, commit).catch((error) => error);
  for (const _ of [1, 2]) await clock.advance(PATIENCE_MILLISECONDS / 2);
  expect(await failure).toMatchObject({ code: 'EACCES' });
  await expect(send(who, commit)).rejects.toThrow('no ticket');
});

test('other calls, users who never had a ticket, and recovery are refused at once', async () => {
  await expect(setUp().send(who, [file, ACCESS(1)])).rejects.toThrow('no ticket');
  await expect(setUp({ hadTicket: false }).send(who, commit)).rejects.toThrow('no ticket');
  await expect(setUp({ patient: false }).send(who, commit)).rejects.toThrow('no ticket');
});

test('the machine closes a file for a user only where the server has granted that', async () => {
  expect(await setUp({ granted: true }).send(who, close)).toEqual(['machine']);
  await expect(setUp().send(who, close)).rejects.toThrow('no ticket');
  await expect(setUp({ granted: true }).send(who, [...close, ACCESS(1)])).rejects.toThrow('no ticket');
});
