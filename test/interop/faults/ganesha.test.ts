import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { NO_BYTES } from '../../../src/base/byte-string.ts';
import { machineCredential } from '../../../src/base/credential.ts';
import { encodeCall } from '../../../src/protocol/compound.ts';
import { ChannelDirection, SEQUENCE, SequenceFlag } from '../../../src/protocol/operations/session.ts';
import { Status } from '../../../src/protocol/status.ts';
import { NFS_PROGRAM, NFS_VERSION, Procedure } from '../../../src/protocol/types.ts';
import { authSys } from '../../../src/rpc/auth/auth-sys.ts';
import { connector } from '../../../src/rpc/endpoint.ts';
import { tcpDialer } from '../../../src/rpc/stream/tcp.ts';
import {
  callersKilledThroughCuts,
  copyOverFailingPaths,
  lateWriteOnSoftMount,
  partitionLongerThanLease,
  restartWithLock,
  roundsThroughCuts,
  trunkToAnotherServer,
} from '../../faults/scenarios.ts';
import { lockHolder, MiB, statusOf, tryLock, untilCalls, writes } from '../../faults/tools.ts';
import { mount, startGanesha, startProxy, waitFor } from '../../support/index.js';

/** Verified writes, pass after pass, until a line comes on standard input. */
const startFio = (mounted, more = '--rw=randwrite --bs=16k --direct=1 --size=4m') =>
  mounted.start(
    `until read -t 0; do
       fio --name=verify --numjobs=4 ${more} --verify=crc32c --verify_state_save=0 --end_fsync=1 --minimal
     done`,
  );

async function finish(fio) {
  fio.stdin.end('\n');
  await fio.succeeded();
}

/** Uses up sequence numbers of the slot that `call` is about to use, as a faulty client would. */
async function advanceSlot(server, call, steps: number) {
  const dial = connector(tcpDialer({ host: server.host, port: server.port }), authSys('test'));
  const channel = await dial(async () => undefined);
  for (let step = 0; step < steps; step++) {
    const sequence = SEQUENCE({ ...call.args[0], sequenceid: call.args[0].sequenceid + step });
    const reply = await channel.call({
      program: NFS_PROGRAM,
      version: NFS_VERSION,
      procedure: Procedure.COMPOUND,
      credential: machineCredential(0, 0),
      args: encodeCall('fore', NO_BYTES, call.minorVersion, [sequence]),
      resultsLimit: 1024,
    });
    expect(reply.u32()).toBe(Status.OK);
  }
  channel.close();
}

test.concurrent.for([false, true])(
  '2,000 rounds of changes happen once through cuts (SIGALRM: %s)',
  async (alarms) => {
    await roundsThroughCuts(await startGanesha(), { rounds: 2000, alarms });
  },
);

test('callers that are killed while connections drop leave every slot in order', async () => {
  await callersKilledThroughCuts(await startGanesha(), 300);
});

test.concurrent('fio verifies through SIGKILL and a restart, and the lock is still ours', async () => {
  const server = await startGanesha({ lease: 8 });
  await server.run('touch locked');
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: 'cachesize=16M' });
  const holder = await lockHolder(mounted, 'locked');
  const fio = startFio(mounted, '--rw=write --bs=256k --size=16m');
  await waitFor(() => proxy.calls.filter(writes).length > 10);
  await server.restart();
  await finish(fio);

  expect(proxy.count('RECLAIM_COMPLETE')).toBe(2);
  const rival = await mount(server);
  expect(await tryLock(rival, 'locked')).toBe('EAGAIN');
  await holder.call('writeSync', holder.descriptor, 'ours');
  await holder.call('closeSync', holder.descriptor);
  expect(await readFile(join(server.directory, 'locked'), 'utf8')).toBe('ours');
  await Promise.all([mounted.unmount(), rival.unmount()]);
});

test.concurrent('a lock is kept through a restart, and creates wait out the grace period', async () => {
  await restartWithLock(await startGanesha({ lease: 8 }));
});

test.concurrent('after a long partition, I/O under the lost lock fails and other files work', async () => {
  await partitionLongerThanLease(await startGanesha({ lease: 4 }));
});

test.concurrent('a write that a soft mount gave up on is answered before a later one is sent', async () => {
  const proxy = await lateWriteOnSoftMount(await startGanesha(), 'softerr');
  expect(proxy.count('CREATE_SESSION')).toBe(1);
});

test.concurrent('a trunk address of another Ganesha on the same host is refused by name', async () => {
  await trunkToAnotherServer(await startGanesha(), await startGanesha());
});

test.concurrent('a backchannel that Ganesha binds but never uses is shown as down', async () => {
  const proxy = await startProxy(await startGanesha());
  const last = new Map<string, Buffer>();
  proxy.onReply = ({ bytes }, { operations }) => void last.set(operations[0], Buffer.from(bytes));
  const mounted = await mount(proxy, { options: 'backchannel=dedicated' });
  await waitFor(() => last.has('BIND_CONN_TO_SESSION'));
  expect((await mounted.run('echo text >file; cat file')).stdout).toBe('text\n');
  // The offsets of bctsr_dir and sr_status_flags in a reply with an empty tag.
  expect(last.get('BIND_CONN_TO_SESSION').readUInt32BE(60)).toBe(ChannelDirection.BACK);
  expect(last.get('SEQUENCE').readUInt32BE(76)).toBe(SequenceFlag.CB_PATH_DOWN);
  expect(await mounted.ctl('status')).toMatch(/^backchannel +down$/m);
  await mounted.unmount();
});

test('a copy comes out whole when one path is cut and the other later falls silent', async () => {
  await copyOverFailingPaths(await startGanesha(), 128 * MiB);
});

test.for(['4.1', '4.2'])(
  'slots that are pushed out of step under fio cost no call and no session (%s)',
  async (version) => {
    const server = await startGanesha();
    const proxy = await startProxy(server);
    const mounted = await mount(proxy, { options: `vers=${version}` });
    let misordered = 0;
    proxy.onReply = (reply, call) => {
      if (writes(call) && statusOf(reply) === Status.SEQ_MISORDERED) misordered++;
    };
    const fio = startFio(mounted);
    // One step makes the call look like a retry, a few can be found by probing, and many retire the slot.
    for (const steps of [1, 2, 5, 40]) {
      const held = proxy.hold(writes);
      await advanceSlot(server, await held.arrived, steps);
      held.release();
      await untilCalls(proxy, 100);
    }
    await finish(fio);
    await mounted.unmount();
    expect(misordered).toBe(3);
    expect(proxy.count('CREATE_SESSION')).toBe(1);
  },
);

test('tune shrinks and grows the session under fio, and the tag follows', async () => {
  const proxy = await startProxy(await startGanesha());
  const mounted = await mount(proxy, { options: 'tag=42' });
  const fio = startFio(mounted, '--rw=write --bs=1m --size=8m');
  await waitFor(() => proxy.calls.some(writes));

  await mounted.ctl('tune', '--slots', '2', '--max-request', '64k', '--max-response', '64k');
  proxy.reset();
  await waitFor(() => proxy.calls.filter(writes).length > 50);
  expect(Math.max(...proxy.calls.map(({ size }) => size))).toBeLessThanOrEqual(65536);

  await mounted.ctl('tune', '--slots', '32', '--max-request', '1m', '--max-response', '1m');
  await waitFor(() => proxy.calls.some(({ size }) => size > MiB / 2));
  await finish(fio);
  expect(new Set(proxy.calls.filter(writes).map(({ tag }) => tag))).toEqual(new Set(['workflow=42']));
  await mounted.unmount();
});
