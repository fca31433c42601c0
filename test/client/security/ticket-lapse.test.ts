import { expect, test, vi } from 'vitest';
import { utf8 } from '../../../src/base/byte-string.ts';
import { machineCredential, userCredential } from '../../../src/base/credential.ts';
import { silentLog } from '../../../src/base/log.ts';
import { Negotiation } from '../../../src/client/security/negotiation.ts';
import { PATIENCE_MILLISECONDS, TicketLapses } from '../../../src/client/security/ticket-lapse.ts';
import { COMMIT } from '../../../src/protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../../src/protocol/operations/drafts.ts';
import { ACCESS, PUTFH } from '../../../src/protocol/operations/names.ts';
import { CLOSE } from '../../../src/protocol/operations/state.ts';
import { ANONYMOUS_STATEID as stateid } from '../../../src/protocol/types.ts';
import { TicketError } from '../../../src/rpc/gss/mechanism.ts';
import { intercepted, user } from '../rig.ts';

const who = userCredential(1, 1);
const file = PUTFH(utf8('f'));
const commit = [file, COMMIT({ offset: 0n, count: 0 })];
const close = [file, CLOSE({ seqid: 0, stateid })];

/** `send` yields the key of the credential under which the call reached the server. */
function setUp({ hadTicket = true, granted = false, patient = true } = {}) {
  const warning = vi.fn();
  const state = { error: new TicketError('no ticket', 'run kinit') as TicketError | undefined };
  let reached: string | undefined;
  const ready = intercepted((call, pass) => {
    if (state.error && call.credential === who) throw state.error;
    if (call.credential !== user) reached = call.credential.key;
    return pass();
  }).then((rig) => {
    const lapses = new TicketLapses({
      expiryOf: () => (hadTicket ? 0 : undefined),
      machine: machineCredential(0, 0),
      machineMay: () => granted,
      clock: rig.clock,
      log: { ...silentLog, warning },
    });
    rig.client.secure({ negotiation: new Negotiation(['sys'], 'sys', 'sys'), lapses });
    return rig;
  });
  const send = async (credential, requests) => {
    const { client } = await ready;
    const within = patient ? undefined : client.parts.dispatcher.session;
    const { error } = await client.trySend(credential, requests, { within });
    if (!reached) throw error;
    return [reached];
  };
  const clock = { advance: async (milliseconds: number) => (await ready).clock.advance(milliseconds) };
  return { clock, state, warning, send, ready };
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
  const sending = send(who, [
    file,
    operation({ stateid, offset: 0n, flags: [], count: 1n, stable: 0, data: [] }),
  ]);
  await clock.advance(1000);
  state.error = undefined;
  await clock.advance(1000);
  expect(await sending).toEqual([who.key]);
});

test('the wait holds no slot, and only the file system takes it for silence', async () => {
  const { send, clock, state, ready } = setUp();
  const sending = send(who, commit);
  await clock.advance(1200);
  const { client } = await ready;
  expect(client.status()).toMatchObject({ state: 'ready', slots: { busy: 0 } });
  expect(client.responding).toBe(false);
  state.error = undefined;
  await clock.advance(1000);
  await sending;
  expect(client.responding).toBe(true);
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
