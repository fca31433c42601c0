import { createHash, randomBytes } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { startPeer } from '../behaviour/peer.js';
import { onCleanUp, temporaryDirectory, waitFor } from '../support/index.js';

export const MiB = 1024 * 1024;

/** Another process, which makes system calls when asked. */
export function program() {
  const peer = startPeer();
  onCleanUp(() => peer.kill());
  return peer;
}

/** A program that has `name` open on that mount, with a write lock on all of it. */
export async function lockHolder(mounted, name: string) {
  const holder = program();
  const descriptor = await holder.call('openSync', join(mounted.path, name), 'r+');
  await holder.call('lock', descriptor, 'write');
  return { ...holder, descriptor };
}

/** The errno's name, or `ok`. */
export const outcome = (work: Promise<unknown>) =>
  work.then(
    () => 'ok',
    (error) => error.code,
  );

export async function tryLock(mounted, name: string) {
  const rival = program();
  const descriptor = await rival.call('openSync', join(mounted.path, name), 'r+');
  const result = await outcome(rival.call('lock', descriptor, 'write'));
  await rival.call('closeSync', descriptor);
  await rival.kill();
  return result;
}

export async function checksum(path: string) {
  const hash = createHash('sha1');
  for await (const chunk of createReadStream(path, { highWaterMark: MiB })) hash.update(chunk);
  return hash.digest('hex');
}

export async function localFile(size: number) {
  const path = join(temporaryDirectory('source'), 'data');
  await writeFile(path, randomBytes(size));
  return { path, checksum: await checksum(path) };
}

/** The status of a COMPOUND's reply, under AUTH_SYS. */
export const statusOf = ({ bytes }) => (bytes.length >= 28 ? bytes.readUInt32BE(24) : undefined);

export const writes = (call) => call.operations.some((name) => name.startsWith('WRITE'));
export const reads = (call) => call.operations.some((name) => /^READ(_WITH|$)/.test(name));

export async function untilCalls(proxy, more: number) {
  const wanted = proxy.calls.length + more;
  await waitFor(() => proxy.calls.length >= wanted);
}
