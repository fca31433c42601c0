// A deferred release reaches the server, whatever happens to the first COMPOUND that it piggybacks on.
import { join } from 'node:path';
import { expect } from 'vitest';
import { lockHolder, outcome, program, tryLock } from '../faults/tools.ts';
import { mount, startProxy, waitFor } from '../support/index.js';

const SOFT = 'soft,timeo=20,retrans=0';

/** Notes the operations of the calls that the server has answered. */
export function answered(proxy) {
  const operations: string[] = [];
  proxy.onReply = (_reply, call) => void operations.push(...call.operations);
  return operations;
}

export async function closeOutlivesTimedOutRemove(server, options: string, release: string) {
  await server.run('echo text >file');
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: `${SOFT},${options}` });
  const user = program();
  const path = join(mounted.path, 'file');
  const descriptor = await user.call('openSync', path, 'r');
  const operations = answered(proxy);
  proxy.refuse();
  const closing = user.call('closeSync', descriptor);
  // Sent at once, so that the CLOSE is still deferred and leads the REMOVE.
  expect(await outcome(user.call('unlinkSync', path))).toBe('EIO');
  await closing;
  proxy.resume();
  await waitFor(() => operations.includes(release));
  await mounted.unmount();
}

export async function lockGoesAfterTimedOutClose(server) {
  await server.run('touch file');
  const proxy = await startProxy(server);
  const [a, b] = await Promise.all([mount(proxy, { options: `${SOFT},nodeleg` }), mount(server)]);
  const holder = await lockHolder(a, 'file');
  // The description stays open, so no CLOSE takes the lock with it.
  const copy = await holder.call('dup', holder.descriptor);
  proxy.refuse();
  await outcome(holder.call('closeSync', copy));
  proxy.resume();
  await waitFor(async () => (await tryLock(b, 'file')) === 'ok');
  expect(await tryLock(a, 'file')).toBe('ok');
  await holder.kill();
  await Promise.all([a.unmount(), b.unmount()]);
}

export async function lateUnlockCounts(server) {
  await server.run('touch file');
  const proxy = await startProxy(server);
  const [a, b] = await Promise.all([mount(proxy, { options: `${SOFT},nodeleg` }), mount(server)]);
  const holder = await lockHolder(a, 'file');
  proxy.onReply = (_reply, call) => (call.operations.includes('LOCKU') ? 'drop' : undefined);
  expect(await outcome(holder.call('lock', holder.descriptor, 'unlock'))).toBe('EIO');
  proxy.onReply = undefined;
  expect(await tryLock(b, 'file')).toBe('ok');
  await waitFor(async () => (await tryLock(a, 'file')) === 'ok');
  await holder.kill();
  await Promise.all([a.unmount(), b.unmount()]);
}
