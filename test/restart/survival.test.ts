import { readdirSync, readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { Status } from '../../src/protocol/status.ts';
import { mount, run, startProxy, startReferenceServer, waitFor } from '../support/index.js';
import { killDuringRecall } from './kill-during-recall.ts';
import { holderOn, statusOf } from './rig.ts';
import { killDaemon, storm } from './storm.js';

test('restarts and kills at random moments go unnoticed', async () => {
  const mounted = await mount(await startReferenceServer());
  await storm(mounted, { restarts: 2, kills: 4 });
  expect(await statusOf(mounted)).toMatchObject({ restarts: 6, daemonPid: mounted.pid });
  await mounted.unmount();
});

test.each(['', 'nodeleg'])('all that a program holds survives two kills, with "%s"', async (options) => {
  const server = await startReferenceServer();
  await server.run('mkdir many; cd many; touch $(seq 300)');
  const [mounted, other] = await Promise.all([mount(server, { options }), mount(server)]);
  const [call, rival] = [holderOn(mounted), holderOn(other)];
  const listed = await call(`
    kept.data = fs.openSync('data', 'w+'); calls.lock(kept.data, 'write', 5, 10); fs.writeSync(kept.data, 'unflushed');
    kept.flocked = fs.openSync('flocked', 'w'); calls.flock(kept.flocked, calls.Flock.EXCLUSIVE);
    fs.writeFileSync('mapped', 'x'.repeat(5000)); kept.map = calls.map(fs.openSync('mapped', 'r+'), 5000); kept.map.write(4990, 'stored');
    kept.gone = fs.openSync('gone', 'w+'); fs.writeSync(kept.gone, 'silly'); fs.unlinkSync('gone');
    fs.mkdirSync('removed'); kept.removed = fs.openSync('removed', 'r'); fs.rmdirSync('removed');
    kept.many = fs.openSync('many', 'r'); kept.first = calls.readEntries(kept.many); return kept.first.map(({ name }) => name)`);
  await call(`calls.setxattr('data', 'system.nfs41.advice', 'random')`);
  const waiter = holderOn(mounted);
  await waiter(`kept.data = fs.openSync('data', 'r+')`);
  const waiting = waiter(`calls.lock(kept.data, 'write', 5, 1, { wait: true }); return 'granted'`);

  await killDaemon(mounted);
  await killDaemon(mounted);

  expect(await rival(`return calls.testLock(fs.openSync('data', 'r+'), 'write')`)).toEqual(['write', 5, 10]);
  expect(await rival(`calls.flock(fs.openSync('flocked', 'w'), 6)`)).toBe('EAGAIN');
  expect(
    await call(`fs.fsyncSync(kept.data); kept.map.sync(); return fs.fstatSync(kept.removed).nlink`),
  ).toBe(0);
  expect(readFileSync(`${server.directory}/data`, 'utf8')).toBe('unflushed');
  expect(readFileSync(`${server.directory}/mapped`, 'utf8').slice(4989)).toBe('xstoredxxxx');
  const rest = await call(`const names = []; for (let more; (more = calls.readEntries(kept.many)).length; )
    names.push(...more.map(({ name }) => name)); return names`);
  expect([...listed, ...rest].sort()).toEqual(['.', '..', ...readdirSync(`${server.directory}/many`)].sort());
  expect(
    await call(`calls.lseek(kept.many, kept.first[3].next, 0); return calls.readEntries(kept.many)[0].name`),
  ).toBe(listed[4]);
  expect(await call(`return String(calls.getxattr('data', 'system.nfs41.advice'))`)).toContain('random');

  const silly = () => readdirSync(server.directory).filter((name) => name.startsWith('.nfs'));
  expect(silly()).toHaveLength(1);
  expect(await call(`const b = Buffer.alloc(5); fs.readSync(kept.gone, b, 0, 5, 0); return String(b)`)).toBe(
    'silly',
  );
  await call.end();
  expect(await waiting).toBe('granted');
  await waiter.end();
  await waitFor(() => silly().length === 0);
  await mounted.unmount();
});

test('an error that no call has reported yet is reported after a kill, once', async () => {
  const mounted = await mount(await startReferenceServer({ diskSize: '4M' }));
  const call = holderOn(mounted);
  await call(
    `kept.file = fs.openSync('full', 'w'); try { fs.writeSync(kept.file, Buffer.alloc(6 << 20)); } catch {}`,
  );
  await waitFor(() => mounted.log().includes('could not write full'));
  await mounted.run('stat full; cat full >/dev/null');
  await killDaemon(mounted);
  expect(await call('fs.fsyncSync(kept.file)')).toBe('ENOSPC');
  await killDaemon(mounted);
  expect(await call('fs.fsyncSync(kept.file)')).toBeUndefined();
});

describe('a change whose reply dies with the daemon', () => {
  let server;
  let proxy;
  let mounted;
  let call;
  beforeAll(async () => {
    server = await startReferenceServer();
    proxy = await startProxy(server);
    mounted = await mount(proxy, { options: 'lookupcache=none' });
    call = holderOn(mounted);
  });

  // Another client undoes each during the pause, so a second run would show.
  test.each([
    ['CREATE', `fs.mkdirSync('d')`, 'true', 'mv d d2', 'test ! -e d'],
    ['OPEN', `fs.writeSync(fs.openSync('x', 'wx'), 'a')`, 'true', 'mv x x2', 'test ! -e x'],
    ['RENAME', `fs.renameSync('a', 'b')`, 'echo 1 >a', 'mv b c; echo 2 >a', 'test -e a -a ! -e b'],
    ['REMOVE', `fs.unlinkSync('u')`, 'touch u', 'touch u', 'test -e u'],
    ['RENAME', `fs.openSync('s', 'r'); fs.unlinkSync('s')`, 'touch s', 'touch s', 'test -e s'],
    ['LINK', `fs.linkSync('l', 'm')`, 'touch l', 'rm m', 'test ! -e m'],
    ['SETATTR', `calls.truncate('t', 0)`, 'echo old >t', 'echo new >t', 'grep new t'],
    ['SETATTR', `fs.ftruncateSync(fs.openSync('ft', 'r+'))`, 'echo old >ft', 'echo new >ft', 'grep new ft'],
    ['SETATTR', `fs.openSync('ot', fs.constants.O_TRUNC | 1)`, 'echo old >ot', 'echo new >ot', 'grep new ot'],
    ['SETATTR', `fs.openSync('ct', 'w')`, 'echo old >ct', 'echo new >ct', 'grep new ct'],
    ['SETATTR', `fs.chmodSync('p', 0o777)`, 'mkdir p', 'chmod 700 p', 'test $(stat -c %a p) = 700'],
    [
      'DEALLOCATE',
      `calls.fallocate(fs.openSync('h', 'r+'), 3, 0, 4)`,
      'echo old >h',
      'echo new >h',
      'grep new h',
    ],
  ])('%s in %s runs once', async (operation, code, before, meanwhile, check) => {
    await server.run(before);
    const reply = proxy.hold(operation, 'reply');
    const outcome = call(code);
    await reply.arrived;
    await server.run(meanwhile);
    await killDaemon(mounted);
    reply.release();
    expect(await outcome).toBeUndefined();
    await server.run(check);
  });

  test('a synchronous append lands once', async () => {
    const reply = proxy.hold('WRITE', 'reply');
    const outcome = call(`fs.writeSync(fs.openSync('log', 'as'), 'once')`);
    await reply.arrived;
    await killDaemon(mounted);
    reply.release();
    expect(await outcome).toBeUndefined();
    expect(readFileSync(`${server.directory}/log`, 'utf8')).toBe('once');
  });
});

test('a delegation whose grant dies with the daemon does not outlive the mount', async () => {
  const server = await startReferenceServer();
  await server.run('echo text >f');
  const proxy = await startProxy(server);
  // With 4.2 or the extensions, DESTROY_CLIENTID drops any state by itself.
  const mounted = await mount(proxy, { options: 'vers=4.1,noextensions' });
  const reply = proxy.hold('OPEN', 'reply');
  const opener = mounted.start(['cat', 'f']);
  await reply.arrived;
  // Its open is not run again, which might bring the same delegation.
  opener.kill();
  await opener.exited;
  await killDaemon(mounted);
  reply.release();
  const statuses: number[] = [];
  proxy.onReply = ({ bytes }, { operations }) => {
    if (operations.includes('DESTROY_CLIENTID')) statuses.push(bytes.readUInt32BE(24));
  };
  await mounted.unmount();
  expect(statuses).toEqual([Status.CLIENTID_BUSY, Status.OK]);
});

test('while the server is down a successor answers, frees killed callers, and keeps waiting writes', async () => {
  const server = await startReferenceServer();
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: 'cachesize=8M' });
  // More than the cache and the request buffers hold, so that some wait in the spill file.
  const names = Array.from({ length: 52 }, (_, index) => `f${index}`);
  const script = `
    const fs = require('node:fs');
    const files = ${JSON.stringify(names)}.map((name) => fs.openSync(name, 'w'));
    console.log('open');
    process.stdin.once('data', () => {
      process.stdin.destroy();
      files.forEach((file, index) => fs.write(file, Buffer.alloc(1000_000, index), (error) => error ? process.exit(1) : fs.closeSync(file)));
    });`;
  const writer = mounted.start([process.execPath, '-e', script], { env: { UV_THREADPOOL_SIZE: '60' } });
  await writer.waitForOutput('open');
  proxy.refuse();
  writer.stdin.write('\n');
  const spills = async () =>
    /\/#\d+ \(deleted\)/.test((await run(['ls', '-l', `/proc/${mounted.pid}/fd/`], { check: false })).stdout);
  await waitFor(spills, { what: 'the spill file' });
  const doomed = mounted.start(['cat', 'missing']);
  await killDaemon(mounted);
  await mounted.ctl('restart');
  expect(await statusOf(mounted)).toMatchObject({ restarts: 2, state: 'not responding' });
  doomed.kill();
  await doomed.exited;
  proxy.resume();
  await writer.succeeded();
  for (const [index, name] of names.entries())
    expect(readFileSync(`${server.directory}/${name}`).equals(Buffer.alloc(1000_000, index)), name).toBe(
      true,
    );
});

test('a kill during a recall gives the server the data and the lock', async () => {
  const server = await startReferenceServer();
  await killDuringRecall(server);
});

test("a killed program's write that outlasts its descriptor costs no other data", async () => {
  const server = await startReferenceServer();
  await server.run('echo old >f');
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: 'nodeleg' });
  const call = holderOn(mounted);
  await call(`kept.file = fs.openSync('other', 'w')`);
  const writer = mounted.start('exec 3<>f; echo open; read go; echo late >&3');
  await writer.waitForOutput('open');
  // The write waits in the daemon, behind the truncate.
  const truncate = proxy.hold('SETATTR', 'reply');
  const truncater = mounted.start(['truncate', '-s', '1', 'f']);
  await truncate.arrived;
  truncater.kill();
  await truncater.exited;
  writer.stdin.write('\n');
  // The kernel passes requests on in order, and asks for an extended attribute before it writes.
  for (let round = 0; round < 3; round++) await mounted.run('stat -f .');
  writer.kill();
  await writer.exited;
  await waitFor(() => proxy.count('CLOSE') === 2);
  truncate.release();
  await mounted.run('stat -f .');
  await call(`fs.writeSync(kept.file, 'precious')`);
  await killDaemon(mounted);
  expect(await call('fs.closeSync(kept.file)')).toBeUndefined();
  expect(readFileSync(`${server.directory}/other`, 'utf8')).toBe('precious');
  expect(await statusOf(mounted)).toMatchObject({ restarts: 1 });
});
