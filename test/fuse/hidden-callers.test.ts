import { expect, test, vi } from 'vitest';
import { IN_HEADER, OPCODE } from '../../src/fuse/kernel/abi.ts';
import { Incoming } from '../../src/fuse/kernel/message.ts';
import { RepeatedCalls } from '../../src/fuse/kernel/repeated-calls.ts';
import { FuseRequest, noBody } from '../../src/fuse/kernel/request.ts';
import { WaitingRequests } from '../../src/fuse/kernel/waiting-requests.ts';
import { manualClock } from '../rpc/manual-clock.ts';

const [EINTR, EIO] = [-4, -5];

/** Requests with pid 0, whose calls end when the test says so. */
function hiddenCallers() {
  const clock = manualClock();
  const world = { responding: false };
  const replies = new Map<number, number>();
  const waiting = new WaitingRequests({
    clock,
    serverResponding: () => world.responding,
    threadState: () => 'unknown',
  });
  const device = { startReply: () => {}, send: (_, unique, error) => replies.set(unique, error) };
  const connection = { device, waiting, repeats: new RepeatedCalls(clock) };
  let unique = 0;
  const send = (opcode: string, { body = 'name\0', uid = 7 } = {}) => {
    const message = new Incoming(256);
    message.buffer.fill(0).write(body, IN_HEADER.SIZE);
    unique += 2;
    const header = { len: IN_HEADER.SIZE + body.length, opcode: OPCODE[opcode], unique, nodeid: 1, uid };
    for (const [name, value] of Object.entries(header)) message.buffer.writeUInt32LE(value, IN_HEADER[name]);
    const request = new FuseRequest(connection, message);
    const call = { unique, ran: !connection.repeats.intercept(request, message), unclaimed: vi.fn() };
    let end: () => void;
    if (call.ran) request.answer(new Promise((resolve) => (end = resolve)), noBody, call.unclaimed);
    return { ...call, end, reply: () => replies.get(call.unique) };
  };
  const pass = async (seconds: number) => {
    for (let step = 0; step < seconds * 10; step++) await clock.advance(100);
  };
  const cutShort = async (opcode: string) => {
    const call = send(opcode);
    waiting.interrupt(call.unique);
    await pass(3.2);
    expect(call.reply()).toBe(EINTR);
    return call;
  };
  return { world, waiting, send, pass, cutShort };
}

test('without a signal, a caller that /proc does not show waits for ever', async () => {
  const { send, pass } = hiddenCallers();
  const calls = [send('FLUSH'), send('UNLINK')];
  await pass(60);
  expect(calls.map((call) => call.reply())).toEqual([undefined, undefined]);
});

test('a server that answers without ending the call, as in its grace period, delays a kill but cannot prevent it', async () => {
  const { world, waiting, send, pass } = hiddenCallers();
  world.responding = true;
  const call = send('GETATTR');
  waiting.interrupt(call.unique);
  await pass(9);
  expect(call.reply()).toBeUndefined();
  await pass(2);
  expect(call.reply()).toBe(EINTR);
});

test("the closes of an exit follow a wait that was cut short, but no other user's and no later ones", async () => {
  const { send, pass, cutShort } = hiddenCallers();
  await cutShort('FSYNC');
  const [own, other] = [send('FLUSH'), send('FLUSH', { uid: 8 })];
  await pass(2);
  const later = send('FLUSH');
  await pass(20);
  expect([own, other, later].map((call) => call.reply())).toEqual([EIO, undefined, undefined]);
});

test('a repeat gets the result that came just before it', async () => {
  const { send, pass, cutShort } = hiddenCallers();
  const first = await cutShort('UNLINK');
  first.end();
  await pass(0.5);
  const repeat = send('UNLINK');
  expect([repeat.ran, repeat.reply()]).toEqual([false, 0]);
  await pass(5);
  expect(first.unclaimed).not.toHaveBeenCalled();
});

test('a result that nobody asks for again is given back', async () => {
  const { send, pass, cutShort } = hiddenCallers();
  const first = await cutShort('UNLINK');
  first.end();
  await pass(2);
  expect(first.unclaimed).toHaveBeenCalledOnce();
  expect(send('UNLINK').ran).toBe(true);
});

test.each([
  ["another user's", 'UNLINK', { uid: 8 }],
  ['another', 'RMDIR', {}],
])('%s change is no repeat, and neither is the same one after it', async (_, opcode, differences) => {
  const { send, cutShort } = hiddenCallers();
  await cutShort('UNLINK');
  expect(send(opcode, differences).ran).toBe(true);
  expect(send('UNLINK').ran).toBe(true);
});
