import { expect, test } from 'vitest';
import { silentLog } from '../../../src/base/log.ts';
import { CallTimeout } from '../../../src/client/compound-sender.ts';
import { Negotiation } from '../../../src/client/security/negotiation.ts';
import { SecureSender } from '../../../src/client/security/secure-sender.ts';
import { GETFH, PUTFH, PUTROOTFH } from '../../../src/protocol/operations/names.ts';
import { CLOSE } from '../../../src/protocol/operations/state.ts';
import { Status } from '../../../src/protocol/status.ts';
import { TicketError } from '../../../src/rpc/gss/mechanism.ts';
import { connected, user } from '../rig.ts';

/** A file that is open, and a sender whose own COMPOUNDs fail with `trouble.error` while that is set. */
async function setUp() {
  const rig = await connected();
  await rig.file('f');
  const [, { stateid }, handle] = await rig.send(PUTROOTFH(), rig.open('f'), GETFH());
  const trouble = { error: undefined };
  const client = Object.create(rig.client, {
    send: { value: (...call) => (trouble.error ? Promise.reject(trouble.error) : rig.client.send(...call)) },
  });
  const sender = new SecureSender(client, {
    negotiation: new Negotiation(['sys'], 'sys', 'sys'),
    kerberos: { expiryOf: () => undefined },
    clock: rig.clock,
    log: silentLog,
  });
  const close = [PUTFH(handle), CLOSE({ seqid: 0, stateid })];
  return { ...rig, sender, trouble, close, opens: () => rig.server.state().opens };
}

test.for([
  ['a timeout', new CallTimeout('EIO', 'no answer')],
  ['a lapsed ticket', new TicketError('no ticket', 'run kinit')],
])('a CLOSE that cannot be piggybacked outlasts %s, and nobody waits for that', async ([, error]) => {
  const { sender, trouble, close, faults, finish, clock, opens } = await setUp();
  faults.fail('CLOSE', Status.WRONGSEC);
  trouble.error = error;
  await finish(sender.defer(user, () => close));
  for (let second = 0; second < 60; second++) await clock.advance(1000);
  expect(opens()).toBe(1);
  trouble.error = undefined;
  for (let second = 0; second < 16; second++) await clock.advance(1000);
  expect(opens()).toBe(0);
});

test('a list whose stateid is rejected is sent once', async () => {
  const { sender, close, faults, finish } = await setUp();
  faults.fail('CLOSE', Status.ADMIN_REVOKED, { times: 9 });
  const calls = faults.record();
  await expect(finish(sender.send(user, close))).rejects.toMatchObject({ status: Status.ADMIN_REVOKED });
  expect(calls.filter((call) => call.includes('CLOSE'))).toHaveLength(1);
});
