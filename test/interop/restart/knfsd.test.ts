import { expect, onTestFailed, test } from 'vitest';
import { holderOn } from '../../restart/rig.ts';
import { killDaemon, storm } from '../../restart/storm.js';
import { mount, startKnfsd, startProxy } from '../../support/index.js';
import { mountOverRdma } from '../rdma/in-guest.ts';

test('fio, SQLite, names and appends notice no restart or kill, and no state is left', async () => {
  const server = await startKnfsd();
  const [mounted, other] = await Promise.all([mount(server), mount(server)]);
  await storm(mounted, { other, restarts: 2, kills: 4 });
  await Promise.all([mounted.unmount(), other.unmount()]);
  expect(await server.states()).toBe('');
});

test('a kill during a recall gives the server the data and the lock', async () => {
  const server = await startKnfsd();
  const proxy = await startProxy(server);
  const [mounted, other] = await Promise.all([mount(proxy), mount(server)]);
  const [call, rival] = [holderOn(mounted), holderOn(other)];
  await call(
    `kept.file = fs.openSync('f', 'w+'); calls.lock(kept.file, 'write', 0, 3); fs.writeSync(kept.file, 'mine')`,
  );
  expect(proxy.count('LOCK')).toBe(0);
  const lock = proxy.hold('LOCK', 'reply');
  const seen = rival(
    `const file = fs.openSync('f', 'r+'); return [fs.readFileSync(file, 'utf8'), calls.testLock(file, 'write')]`,
  );
  await lock.arrived;
  await killDaemon(mounted);
  lock.release();
  expect(await seen).toEqual(['mine', ['write', 0, 3]]);
});

test('over RDMA, a kill and a restart cost no byte and no name', async () => {
  const server = await startKnfsd();
  const mounted = await mountOverRdma(server);
  onTestFailed(() => console.error(mounted.log()));
  const stop = `${mounted.path}.stop`;
  const worker = mounted.start(`
    exec 3>>log; head -c 3M /dev/urandom >${stop}.data; echo working; round=0
    until [ -e ${stop} ]; do
      round=$((round + 1)); echo $round >&3
      mkdir d; (set -C; echo x >d/f); mv d/f g; rm g; rmdir d
      dd if=${stop}.data of=data bs=1M status=none; dd if=data iflag=direct bs=1M status=none | cmp ${stop}.data
    done
    exec 3>&-; seq $round | cmp - ${server.directory}/log`);
  await worker.waitForOutput('working');
  await server.run(['kill', '-KILL', (await mounted.status()).daemonPid]);
  await server.run(['getfattr', '-n', 'system.nfs41.restart:once', mounted.path]);
  await server.run(['touch', stop]);
  await worker.succeeded();
  expect(await mounted.status()).toMatchObject({ restarts: 2, paths: [{ transport: 'rdma' }] });
  await mounted.unmount();
});
