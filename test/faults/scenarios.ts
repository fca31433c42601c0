// Faults that any server can be put through. Each takes a running server and asserts what programs see.
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect } from 'vitest';
import { Status } from '../../src/protocol/status.ts';
import { mount, startProxy, waitFor } from '../support/index.js';
import {
  checksum,
  localFile,
  lockHolder,
  MiB,
  outcome,
  program,
  statusOf,
  tryLock,
  writes,
} from './tools.ts';

const ROUNDS = fileURLToPath(new URL('rounds.js', import.meta.url));

function cutBeforeEveryTwentiethReply(proxy) {
  let replies = 0;
  proxy.onReply = () => (++replies % 20 === 0 ? 'cut' : undefined);
}

export async function roundsThroughCuts(server, { rounds, alarms = false }) {
  const proxy = await startProxy(server);
  const mounted = await mount(proxy);
  cutBeforeEveryTwentiethReply(proxy);
  const { stdout } = await mounted.run([process.execPath, ROUNDS, rounds, alarms ? 'alarms' : '']);
  await mounted.unmount();

  expect(Number(stdout) > 0).toBe(alarms);
  expect(proxy.connections).toBeGreaterThan(rounds / 5);
  expect(proxy.count('CREATE_SESSION')).toBe(1);
  const numbers = Array.from({ length: rounds }, (_, round) => round);
  const listing = await server.run(
    `find . -mindepth 1 \\( -type f -printf '%P %n\\n' -o -printf '%P/\\n' \\)`,
  );
  expect(listing.stdout.trimEnd().split('\n').sort()).toEqual(
    ['log 1', ...numbers.flatMap((round) => [`${round}/`, `${round}/linked 1`])].sort(),
  );
  expect((await server.run('cat log')).stdout).toBe(numbers.map((round) => `${round}\n`).join(''));
}

export async function callersKilledThroughCuts(server, callers: number) {
  const proxy = await startProxy(server);
  const mounted = await mount(proxy);
  const statuses = new Set();
  let replies = 0;
  let release = () => {};
  let released = Promise.resolve();
  proxy.onReply = (reply) => {
    statuses.add(statusOf(reply));
    const cuts = ++replies % 20 === 0;
    return released.then(() => (cuts ? 'cut' : undefined));
  };
  const crowd = 50;
  await mounted.run(`mkdir {1..${crowd}}`);
  for (let killed = 0; killed < callers; killed += crowd) {
    // With the replies held back, each caller is killed while its request is with the daemon or the server.
    released = new Promise((resolve) => {
      release = resolve;
    });
    const sent = proxy.calls.length;
    const running = mounted.start(`for n in {1..${crowd}}; do mkdir $n/${killed} & done; echo started; wait`);
    await running.waitForOutput('started');
    await waitFor(() => proxy.calls.length > sent);
    running.kill();
    await running.exited;
    proxy.cut();
    release();
  }
  expect((await mounted.run('echo alive > after; cat after')).stdout).toBe('alive\n');
  await mounted.unmount();
  expect(statuses).not.toContain(Status.SEQ_MISORDERED);
  expect(proxy.count('CREATE_SESSION')).toBe(1);
}

export async function copyOverFailingPaths(server, size: number) {
  const source = await localFile(size);
  const [first, second] = [await startProxy(server), await startProxy(server)];
  const mounted = await mount(first, { options: `trunk=127.0.0.1:${second.port},timeo=10,cachesize=8M` });
  const carriesWrites = async (proxy) => {
    proxy.reset();
    await waitFor(() => proxy.calls.some(writes));
  };
  // The copy goes on, from its start again if need be, until both faults have struck.
  const copy = mounted.start(`until read -t 0; do cp ${source.path} copy; done`);

  await Promise.all([carriesWrites(first), carriesWrites(second)]);
  first.refuse();
  await carriesWrites(second);
  first.resume();
  await carriesWrites(first);
  second.silence();
  const before = second.connections;
  await waitFor(() => second.connections > before);
  await carriesWrites(first);
  copy.stdin.end('\n');
  await copy.succeeded();

  expect(await checksum(join(server.directory, 'copy'))).toBe(source.checksum);
  second.reset();
  second.resume();
  await waitFor(async () => {
    await mounted.run(`head -c ${4 * MiB} ${source.path} > more`);
    return second.calls.some(writes);
  });
  await mounted.unmount();
}

export async function trunkToAnotherServer(server, other) {
  const mounting = mount(server, { options: `trunk=127.0.0.1:${other.port},retry=0` });
  await expect(mounting).rejects.toThrow(
    new RegExp(`127.0.0.1:${other.port} is another server.*take it out of trunk=`),
  );
}

export async function restartWithLock(server) {
  await server.run('echo before > locked');
  const [a, b] = await Promise.all([mount(server), mount(server)]);
  const holder = await lockHolder(a, 'locked');
  await server.restart();

  await Promise.all([a.run('echo new > from-a'), b.run('echo new > from-b')]);
  expect(await tryLock(b, 'locked')).toBe('EAGAIN');
  await holder.call('writeSync', holder.descriptor, 'after!', 0);
  await holder.call('closeSync', holder.descriptor);
  expect(await tryLock(b, 'locked')).toBe('ok');
  expect((await b.run('cat locked from-a')).stdout).toBe('after!\nnew\n');
  await Promise.all([a.unmount(), b.unmount()]);
}

export async function partitionLongerThanLease(server) {
  await server.run('echo locked > locked; echo other > other');
  const proxy = await startProxy(server);
  const [a, b] = await Promise.all([mount(proxy), mount(server)]);
  const holder = await lockHolder(a, 'locked');
  const other = await holder.call('openSync', join(a.path, 'other'), 'r+');

  proxy.refuse();
  const rival = program();
  const taken = await rival.call('openSync', join(b.path, 'locked'), 'r+');
  await waitFor(async () => (await outcome(rival.call('lock', taken, 'write'))) === 'ok');
  proxy.resume();

  await holder.call('writeSync', other, 'OTHER', 0);
  await holder.call('fsyncSync', other);
  const write = async () => {
    await holder.call('writeSync', holder.descriptor, 'stale!', 0);
    await holder.call('fsyncSync', holder.descriptor);
  };
  expect(await outcome(write())).toBe('EIO');
  expect(await outcome(holder.call('readSync', holder.descriptor, Buffer.alloc(6), 0, 6, 0))).toBe('EIO');
  expect((await server.run('cat locked other')).stdout).toBe('locked\nOTHER\n');
  expect(await tryLock(a, 'locked')).toBe('EAGAIN');
  await Promise.all([holder.kill(), rival.kill()]);
  await Promise.all([a.unmount(), b.unmount()]);
}

/** Yields the proxy, whose calls show how the first write was made harmless. */
export async function lateWriteOnSoftMount(server, option: 'soft' | 'softerr') {
  await writeFile(join(server.directory, 'file'), 'older');
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: `${option},timeo=5,retrans=1` });
  const writer = program();
  const descriptor = await writer.call('openSync', join(mounted.path, 'file'), 'r+');
  const write = async (text: string) => {
    await writer.call('writeSync', descriptor, text, 0);
    await writer.call('fsyncSync', descriptor);
  };

  // Every sending of the first write is kept in the network, for as long as its caller waits.
  const kept: (() => void)[] = [];
  proxy.onCall = (call) => (writes(call) ? new Promise<void>((deliver) => kept.push(deliver)) : undefined);
  expect(await outcome(write('first'))).toBe(option === 'soft' ? 'EIO' : 'ETIMEDOUT');
  proxy.onCall = undefined;
  await waitFor(async () => (await outcome(write('later'))) === 'ok');

  expect(kept.length).toBeGreaterThan(0);
  for (const deliver of kept) deliver();
  // Their connections are gone, so no reply shows that they have arrived. These calls go behind them.
  for (let trip = 0; trip < 10; trip++) await mounted.run(`mkdir ${trip}`);
  await writer.kill();
  await mounted.unmount();
  expect(await readFile(join(server.directory, 'file'), 'utf8')).toBe('later');
  return proxy;
}
