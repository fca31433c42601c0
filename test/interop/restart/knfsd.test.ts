import { expect, onTestFailed, test } from 'vitest';
import { killDuringRecall } from '../../restart/kill-during-recall.ts';
import { storm } from '../../restart/storm.js';
import { mount, startKnfsd } from '../../support/index.js';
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
  await killDuringRecall(server);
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
