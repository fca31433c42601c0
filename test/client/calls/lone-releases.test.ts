import { expect, test } from 'vitest';
import { CallTimeout } from '../../../src/client/compound-sender.ts';
import { Negotiation } from '../../../src/client/security/negotiation.ts';
import { GETFH, PUTFH, PUTROOTFH } from '../../../src/protocol/operations/names.ts';
import { CLOSE } from '../../../src/protocol/operations/state.ts';
import { Status } from '../../../src/protocol/status.ts';
import { TicketError } from '../../../src/rpc/gss/mechanism.ts';
import { intercepted, user } from '../rig.ts';

/** A file that is open. While `trouble.error` is set, the user's COMPOUNDs after the first fail with it. */
async function setUp() {
  const trouble = { error: undefined, calls: 0 };
  const rig = await intercepted(
    (call, pass) =>
      trouble.error && call.credential === user && trouble.calls++ > 0
        ? Promise.reject(trouble.error)
        : pass(),
    { machine: { ...user } },
  );
  await rig.file('f');
  const [, { stateid }, handle] = await rig.send(PUTROOTFH(), rig.open('f'), GETFH());
  const sender = rig.client;
  sender.secure({ negotiation: new Negotiation(['sys'], 'sys', 'sys') });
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
