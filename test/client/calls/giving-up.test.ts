import { expect, test, vi } from 'vitest';
import { PUTROOTFH } from '../../../src/protocol/operations/names.ts';
import { Status } from '../../../src/protocol/status.ts';
import { ALWAYS, connected, mkdir, read, settle, size, user, watch, write } from '../rig.ts';

const soft = { persistence: 'soft', timeout: 1000, retrans: 2 };

test('a hard call outlasts an hour of silence, which the log tells of once', async () => {
  const { faults, send, clock, lines, finish, names } = await connected({}, { leaseSeconds: 7200 });
  const frozen = faults.freeze();
  const call = send(PUTROOTFH(), mkdir('a'));
  await clock.advance(3_600_000);
  frozen.release();
  await finish(call);
  await clock.advance(1000);
  expect(names()).toEqual(['a']);
  expect(lines).toEqual([
    'server server is not responding, still trying',
    'server server is responding again',
  ]);
});

test.for([
  ['soft', 'EIO'],
  ['softerr', 'ETIMEDOUT'],
])('%s gives %s after timeo times one more than retrans, sent or not', async ([persistence, code]) => {
  const { faults, send, clock, finish, names } = await connected({ ...soft, persistence, slots: 1 });
  const frozen = faults.freeze();
  const calls = [watch(send(PUTROOTFH(), size)), watch(send(PUTROOTFH(), mkdir('unsent')))];
  await clock.advance(2900);
  expect(calls).toMatchObject([{ state: 'pending' }, { state: 'pending' }]);
  await clock.advance(300);
  expect(calls).toMatchObject([{ state: code }, { state: code }]);
  frozen.release();
  await finish(send(PUTROOTFH(), mkdir('later')));
  expect(names()).toEqual(['later']);
});

test('a soft call does not time out while the server answers, with DELAY or to the calls in front', async () => {
  const { faults, send, clock, finish } = await connected({ ...soft, slots: 1 });
  faults.fail('CREATE', Status.DELAY, { times: 8 });
  await finish(send(PUTROOTFH(), mkdir('a')));
  faults.intercept(
    'GETATTR',
    (_, run) => new Promise((resolve) => clock.after(500, resolve)).then(() => run()),
    ALWAYS,
  );
  expect(await finish(Promise.all(Array.from({ length: 20 }, () => send(PUTROOTFH(), size))))).toHaveLength(
    20,
  );
});

test('a soft call waits for a recovery that waits out the grace period', async () => {
  const { server, faults, listener, send, finish, names } = await connected(soft);
  listener.reopen.mockImplementation((ahead) => ahead(user, [PUTROOTFH(), size]));
  await server.restart();
  faults.fail('GETATTR', Status.GRACE, { skip: 1, times: 9 });
  await finish(send(PUTROOTFH(), mkdir('a')));
  expect(names()).toEqual(['a']);
});

test('with the fence, no new call starts until DESTROY_SESSION has been answered', async () => {
  const { client, faults, send, clock, file, finish, content } = await connected(soft);
  const target = await file('file');
  const stuck = faults.holdOperation('WRITE');
  const first = watch(send(target, write('first')));
  await clock.advance(2900);
  const calls = faults.record();
  await clock.advance(200);
  expect(first.state).toBe('EIO');
  const later = send(target, write('later'));
  await clock.advance(500);
  expect(calls.flat()).toContain('DESTROY_SESSION');
  expect(calls.flat()).not.toContain('WRITE');
  stuck.release();
  await finish(later);
  expect([content('file'), client.stats().fences]).toEqual(['later', 1]);
});

test('without it, only changes that may be to the same file are held back', async () => {
  const { client, faults, send, clock, file, finish, content } = await connected({
    ...soft,
    extensions: false,
  });
  const [target, other] = [await file('file'), await file('other')];
  const stuck = faults.holdOperation('WRITE');
  await expect(finish(send(target, write('first')))).rejects.toMatchObject({ code: 'EIO' });
  const same = send(target, write('later'));
  const calls = [same, send(PUTROOTFH(), mkdir('a')), send(other, write('x')), send(target, read(1))].map(
    watch,
  );
  await clock.advance(500);
  expect(calls.map(({ state }) => state)).toEqual(['pending', 'pending', 'done', 'done']);
  stuck.release();
  await finish(same);
  expect([content('file'), client.stats().sessions]).toEqual(['later', 1]);
});

test("a call that was given up on neither sends nor fills its caller's memory afterwards", async () => {
  const { client, faults, clock, file, finish, content, path } = await connected({
    ...soft,
    extensions: false,
  });
  const [target, source] = [await file('file'), await file('source', Buffer.alloc(8192, 1))];
  const [data, sink] = [Buffer.from('meant'), Buffer.alloc(8192)];
  const pass = path.intercept;
  path.intercept = () => {};
  const calls = [client.send(user, [target, write(data)]), client.send(user, [source, read(8192)], { sink })];
  await finish(Promise.allSettled(calls));
  data.write('other');
  const seen = faults.record();
  path.intercept = pass;
  await clock.advance(10_000);
  expect(seen.flat()).toContain('READ');
  expect([content('file'), sink.includes(1)]).toEqual(['meant', false]);
});

test('the state that a given-up OPEN made is reported late', async () => {
  const { client, faults, clock, file, finish, open } = await connected(soft);
  await file('file');
  const late = vi.fn();
  const frozen = faults.freeze();
  const call = client.send(user, [PUTROOTFH(), open('file'), PUTROOTFH(), mkdir('a')], { late });
  await expect(finish(call)).rejects.toMatchObject({ code: 'EIO' });
  frozen.release();
  await clock.advance(5000);
  expect(late).toHaveBeenCalledTimes(1);
  expect(late.mock.lastCall[0][1]).toHaveProperty('stateid');
});

test('abort fails every call at once, and fences them if the server comes back in time', async () => {
  const { client, server, faults, send, finish, names } = await connected({ slots: 2 });
  faults.fail('GETATTR', Status.DELAY);
  const sleeping = watch(send(PUTROOTFH(), size));
  await settle();
  const delayed = faults.holdCall('CREATE', ALWAYS);
  const calls = ['a', 'b', 'c'].map((name) => watch(send(PUTROOTFH(), mkdir(name))));
  await settle();
  const aborted = client.abort();
  await settle();
  expect([sleeping, ...calls].map(({ state }) => state)).toEqual(['EIO', 'EIO', 'EIO', 'EIO']);
  await finish(aborted);
  delayed.release();
  await settle();
  expect([names(), server.state().clients]).toEqual([[], 0]);
});

test('close gives up on a server that is gone, in its own time', async () => {
  const { client, server, send, clock } = await connected();
  await server.stop();
  const call = watch(send(PUTROOTFH()));
  const closing = watch(client.close(2000));
  await clock.advance(2000);
  expect([closing.state, call.state, clock.timers.size]).toEqual(['done', 'EIO', 0]);
});
