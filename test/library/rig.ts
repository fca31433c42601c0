// The reference server in this process, where a test can give it faults, behind a proxy that counts.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { systemClock } from '../../src/base/clock.ts';
import { type ConnectOptions, connect } from '../../src/index.ts';
import { listenTcp } from '../../src/rpc/stream/tcp.ts';
import { instantDisk } from '../../src/server/files/disk.ts';
import { startServer } from '../../src/server/server.ts';
import { startProxy, temporaryDirectory } from '../support/index.js';

export async function startRig(serverOptions = {}) {
  const directory = temporaryDirectory('export');
  const settings = { directory, rootSquash: false, clock: systemClock, disk: instantDisk, ...serverOptions };
  const server = await startServer(settings);
  const listening = await listenTcp({ address: '127.0.0.1', port: 0 }, server.acceptor);
  const proxy = await startProxy({ host: '127.0.0.1', port: listening.port, path: '/', directory });
  onTestFinished(async () => {
    await listening.close();
    await server.close();
  });
  const url = `nfs://127.0.0.1:${proxy.port}`;
  return {
    server,
    faults: server.faults,
    proxy,
    directory,
    url,
    async connect(options: ConnectOptions = {}, path = '/') {
      const nfs = await connect(url + path, options);
      onTestFinished(() => nfs.close({ timeout: 200 }).catch(() => {}));
      return nfs;
    },
    put(path: string, content: string | Buffer = '', mode = 0o644) {
      mkdirSync(dirname(join(directory, path)), { recursive: true });
      writeFileSync(join(directory, path), content, { mode });
    },
    content: (path: string) => readFileSync(join(directory, path), 'utf8'),
  };
}

export const codeOf = (call: Promise<unknown>) =>
  call.then(
    () => 'ok',
    ({ code }) => code,
  );

/** Counts the round trips that follow one another, by holding all replies until the client has no more to send. */
export async function roundTrips(proxy, work: () => Promise<unknown>): Promise<number> {
  let [trips, over] = [0, false];
  let held: (() => void)[] = [];
  proxy.onReply = () => new Promise<void>((release) => held.push(release));
  const working = work().finally(() => {
    over = true;
  });
  for (let quiet = 0, seen = -1; !over; await new Promise(setImmediate)) {
    quiet = proxy.bytes === seen ? quiet + 1 : 0;
    seen = proxy.bytes;
    if (quiet < 50 || held.length === 0) continue;
    trips++;
    for (const release of held) release();
    [held, quiet] = [[], 0];
  }
  proxy.onReply = undefined;
  for (const release of held) release();
  await working;
  return trips;
}
