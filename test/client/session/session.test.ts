import { expect, test } from 'vitest';
import { PUTROOTFH } from '../../../src/protocol/operations/names.ts';
import { Status } from '../../../src/protocol/status.ts';
import { ALWAYS, connected, read, settle, size, startRig, user, watch, write } from '../rig.ts';

const MiB = 1024 * 1024;

test('a clean end leaves no state on the server and no timer here', async () => {
  const { client, server, clock, send } = await connected({ backchannel: 'dedicated' });
  expect(client.status()).toMatchObject({
    version: '4.2',
    state: 'ready',
    lease: { seconds: 90, valid: true },
  });
  await client.close();
  expect(server.state()).toMatchObject({ clients: 0, sessions: 0 });
  await server.stop();
  expect(clock.timers.size).toBe(0);
  await expect(send(PUTROOTFH())).rejects.toMatchObject({ code: 'EIO' });
});

test('4.2 falls back to 4.1, unless it was asked for', async () => {
  const { faults, connect } = await startRig();
  faults.fail('EXCHANGE_ID', Status.MINOR_VERS_MISMATCH, {
    ...ALWAYS,
    when: (_, call) => call.minorVersion === 2,
  });
  expect((await connect()).client.minorVersion).toBe(1);
  await expect(connect({ minorVersion: 2 })).rejects.toThrow(
    'server does not speak NFS 4.2; mount with vers=4.1',
  );
});

test('a server that is silent, or hangs up, fails the mount with an error that invites a retry', async () => {
  const { faults, connect, finish, server, clock } = await startRig();
  const frozen = faults.freeze();
  await expect(finish(connect({ timeout: 5000 }))).rejects.toMatchObject({
    code: 'ETIMEDOUT',
    transient: true,
  });
  frozen.release();
  await server.stop();
  await expect(finish(connect())).rejects.toMatchObject({ code: 'ECONNRESET', transient: true });
  expect(clock.timers.size).toBe(0);
});

test('an idle client keeps its lease, and a busy one sends no renewal', async () => {
  const { client, clock, send } = await connected({}, { leaseSeconds: 30 });
  for (let second = 0; second < 60; second++) await Promise.all([send(PUTROOTFH()), clock.advance(1000)]);
  expect(client.stats().renewals).toBe(0);
  await clock.advance(300_000);
  expect(client.leaseValid).toBe(true);
  expect(client.stats()).toMatchObject({ renewals: 30, clientIds: 1 });
});

test('the lease runs from the sending of a call, not from its reply', async () => {
  const { client, clock, faults, send } = await connected({ timeout: 600_000 }, { leaseSeconds: 30 });
  const first = faults.holdReply('GETATTR');
  faults.holdCall('SEQUENCE', { ...ALWAYS, skip: 1 });
  const call = send(PUTROOTFH(), size);
  await clock.advance(29_000);
  expect([client.leaseValid, client.responding]).toEqual([true, false]);
  first.release();
  await call;
  await clock.advance(1000);
  expect(client.leaseValid).toBe(false);
});

test("calls in flight follow the server's target, down and up", async () => {
  const { client, faults, send } = await connected({ slots: 16 });
  const inFlight = async () => {
    const held = faults.holdCall('GETATTR', ALWAYS);
    const calls = Array.from({ length: 40 }, () => send(PUTROOTFH(), size));
    await settle();
    const { hits } = held;
    held.release();
    await Promise.all(calls);
    return hits;
  };
  expect(await inFlight()).toBe(16);
  await faults.recallSlot(2);
  await settle();
  expect(await inFlight()).toBe(3);
  await faults.recallSlot(100);
  await settle();
  expect(await inFlight()).toBe(16);
  expect(client.stats().sessions).toBe(1);
});

test('a call that gets BADSLOT takes a lower slot', async () => {
  const { client, faults, send } = await connected();
  const refused = faults.fail('SEQUENCE', Status.BADSLOT, { ...ALWAYS, when: ({ slotid }) => slotid >= 2 });
  await Promise.all(Array.from({ length: 8 }, () => send(PUTROOTFH())));
  expect(refused.hits).toBeGreaterThan(0);
  expect(client.stats().sessions).toBe(1);
});

test.for([
  ['bulk', 4096, 12],
  ['bulk', MiB, 4],
  ['idle', 4096, 8],
] as const)(
  '%s reads of %i bytes stop at %i, and a normal call bypasses them',
  async ([priority, count, most]) => {
    const { client, faults, send, file } = await connected({ slots: 16 });
    const target = await file('file');
    const held = faults.holdCall('READ', ALWAYS);
    const reads = Array.from({ length: 30 }, () => client.send(user, [target, read(count)], { priority }));
    await send(target, size);
    expect(held.hits).toBe(most);
    held.release();
    await Promise.all(reads);
  },
);

test("a READ's data lands in its sink, and stats count it", async () => {
  const { client, file } = await connected();
  const sink = Buffer.alloc(65536);
  const target = await file('file', Buffer.alloc(50_001, 7));
  const [, , { data }] = await client.send(user, [target, size, read(65536)], { sink });
  expect([data.buffer === sink.buffer, data.length, sink[50_000], sink[50_001]]).toEqual([
    true,
    50_001,
    7,
    0,
  ]);
  expect(client.stats().operations.READ).toMatchObject({ count: 1, bytes: 50_001, errors: 0 });
});

test('a COMPOUND past the operation limit is refused without being sent', async () => {
  const { client, send, faults } = await connected();
  const calls = faults.record();
  const requests = Array.from({ length: client.limits.operations + 1 }, () => PUTROOTFH());
  await expect(send(...requests)).rejects.toMatchObject({ status: Status.TOO_MANY_OPS });
  expect(calls).toEqual([]);
  expect(await send(...requests.slice(1))).toHaveLength(client.limits.operations);
});

test.for([true, false])(
  'tune waits for calls, and shortens those that it overtakes (natively: %s)',
  async (extensions) => {
    const { client, faults, send, file, server } = await connected({ extensions });
    const target = await file('file', Buffer.alloc(MiB));
    const before = client.status().sessionId;
    const held = faults.holdOperation('GETATTR');
    const early = send(target, size);
    const tuning = watch(client.tune({ slots: 2, maxRequest: 16384, maxResponse: 32768 }));
    const late = Promise.all([send(target, write(Buffer.alloc(MiB))), send(target, read(MiB))]);
    await settle();
    expect(tuning.state).toBe('pending');
    held.release();
    const [[, written], [, { data }]] = await late;
    await early;
    expect([written.count, data.length]).toEqual([12288, 28672]);
    expect(client.status()).toMatchObject({ slots: { granted: 2 }, maxRequest: 16384 });

    await client.tune({ slots: 32 });
    await Promise.all(Array.from({ length: 40 }, () => send(target, size)));
    expect(client.status()).toMatchObject({ slots: { usable: 32 }, maxRequest: 16384 });
    expect(client.status().sessionId === before).toBe(extensions);
    expect([server.state().sessions, client.stats().slotsCalibrated]).toEqual([1, 0]);
  },
);

test('a tuning that is out of range, or refused, changes nothing', async () => {
  const { client, faults, send } = await connected({ extensions: false });
  const before = client.status();
  await expect(client.tune({ slots: 0 })).rejects.toThrow(
    'the number of slots cannot be 0; choose from 1 to 1024',
  );
  faults.fail('CREATE_SESSION', Status.NOSPC);
  await expect(client.tune({ slots: 4 })).rejects.toThrow('NOSPC');
  await send(PUTROOTFH());
  expect(client.status()).toMatchObject({ sessionId: before.sessionId, slots: before.slots });
  await client.tune({ slots: 4 });
  expect(client.status().slots.granted).toBe(4);
});

test('the workflow tag survives a new session', async () => {
  const { client, faults, send, file, server } = await connected({ tag: 7n });
  const target = await file('file');
  await send(target, write('seven'));
  await client.setTag(2n ** 64n - 1n);
  faults.dropSessions();
  await send(target, write('the most'));
  expect(server.tags()).toMatchObject({
    7: { bytesWritten: 5 },
    '18446744073709551615': { bytesWritten: 8 },
  });
  await expect(client.setTag(2n ** 64n)).rejects.toMatchObject({ code: 'EINVAL' });
});

test('without extensions nothing outside the RFCs is sent, and the tag goes in the COMPOUND', async () => {
  const { faults, connect, newPath } = await startRig();
  const calls = faults.record();
  const path = newPath();
  const { client, send } = await connect({ paths: [path], extensions: false, tag: 7n });
  const tagged = [];
  path.intercept = (passage) => {
    if (passage.from === 'client') tagged.push(passage.bytes.includes('workflow=7'));
    passage.deliver();
  };
  await send(PUTROOTFH());
  expect(tagged).toEqual([true]);
  expect(calls.flat().filter((name) => /WORKFLOW|_CTL|QUERY/.test(name))).toEqual([]);
  expect(client.status().extensions.FENCE_OPS.kind).toBe('fallback');
});
