import { expect, onTestFinished, test } from 'vitest';
import { CallerCredentials, parseThreadState, threadState } from '../../../src/sys/process/proc-status.ts';
import { start, users } from '../../support/index.js';

const bit = (signal: number) => (1n << BigInt(signal - 1)).toString(16).padStart(16, '0');
const status = (fields: object) =>
  Object.entries({ Name: 'x', Tgid: 7, VmSize: '4 kB', ...fields })
    .flatMap(([name, value]) => (value === undefined ? [] : `${name}:\t${value}\n`))
    .join('');

test.each([
  ['SIGKILL', 'killed', { SigPnd: bit(9) }],
  ['a SIGQUIT to its process', 'killed', { ShdPnd: bit(3) }],
  ['a real-time signal', 'killed', { SigPnd: bit(64) }],
  ['a SIGTERM that it handles', 'running', { ShdPnd: bit(15), SigCgt: bit(15) }],
  ['a SIGTERM that it blocks', 'running', { ShdPnd: bit(15), SigBlk: bit(15) }],
  ['SIGCHLD', 'running', { ShdPnd: bit(17) }],
  ['SIGTSTP', 'running', { ShdPnd: bit(20) }],
  ['no memory left', 'exiting', { VmSize: undefined }],
  ['the kernel as its program', 'running', { VmSize: undefined, Kthread: 1 }],
  ['SIGKILL ignored, as only the kernel can', 'running', { VmSize: undefined, SigIgn: 'f'.repeat(16) }],
])('a thread with %s is %s', (_, fate, fields) => {
  expect(parseThreadState(status(fields))).toEqual({ processId: 7, fate });
});

test('in a container, a child of process 2 is no kernel thread', () => {
  expect(parseThreadState(status({ VmSize: undefined, PPid: 2 })).fate).toBe('exiting');
});

test("a kernel thread's asynchronous I/O lasts as long as its parent", () => {
  expect(parseThreadState(status({ VmSize: undefined, Kthread: 1, PPid: 2 })).processId).toBe(2);
});

test("a caller's groups are read anew each time, however many, and are lent to no other user", {
  tags: ['root'],
}, async () => {
  const credentials = new CallerCredentials();
  onTestFinished(() => credentials.close());
  const many = Array.from({ length: 2000 }, (_, index) => 10_000 + index);
  const script = `process.setgroups(${JSON.stringify(many)}); console.log('many');
    process.stdin.on('data', () => { process.setgroups([5]); console.log('one'); });`;
  const child = start([process.execPath, '-e', script], { timeout: 60_000 });
  await child.waitForOutput('many');
  expect(credentials.of(child.pid, 0, 0).groups).toEqual(many);
  child.stdin.write('\n');
  await child.waitForOutput('one');
  expect(credentials.of(child.pid, 0, 0).groups).toEqual([5]);
  expect(credentials.of(child.pid, users.bob.uid, 0).groups).toEqual([]);
  child.kill();
  await child.exited;
  expect(credentials.of(child.pid, 0, 0).groups).toEqual([]);
  expect(threadState(child.pid)).toBeUndefined();
});
