import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { startPeer } from '../behaviour/peer.js';
import { onCleanUp } from '../support/index.js';

/** A process that also has the calls of data-calls.js. */
export function dataProgram() {
  const peer = startPeer(new URL('data-calls.js', import.meta.url).href);
  onCleanUp(() => peer.kill());
  return peer;
}

/** Opens `name` on that mount in `program`, and yields a function that makes calls on the descriptor. */
export async function openIn(program, mounted, name: string, flags: string | number) {
  const descriptor = await program.call('openSync', join(mounted.path, name), flags);
  return (call: string, ...values: unknown[]) => program.call(call, descriptor, ...values);
}

export const onDisk = (server, name: string) => readFile(join(server.directory, name));
