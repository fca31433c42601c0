import { expect, test } from 'vitest';
import { Status } from '../../src/protocol/status.ts';
import { mount, startProxy, startReferenceServer } from '../support/index.js';
import {
  callersKilledThroughCuts,
  copyOverFailingPaths,
  lateWriteOnSoftMount,
  partitionLongerThanLease,
  restartWithLock,
  roundsThroughCuts,
  trunkToAnotherServer,
} from './scenarios.ts';
import { MiB, statusOf } from './tools.ts';

// These mostly wait, for a lease or a timeout, so they run side by side.
test.concurrent('changes happen once through cut connections, under a signal every millisecond', async () => {
  await roundsThroughCuts(await startReferenceServer(), { rounds: 60, alarms: true });
});

test.concurrent('callers that are killed while connections drop leave every slot in order', async () => {
  await callersKilledThroughCuts(await startReferenceServer(), 200);
});

test.concurrent('a copy comes out whole when one path is cut and the other later falls silent', async () => {
  await copyOverFailingPaths(await startReferenceServer(), 16 * MiB);
});

test.concurrent('a trunk address of another server is refused by name', async () => {
  await trunkToAnotherServer(await startReferenceServer(), await startReferenceServer());
});

test.concurrent('a lock is kept through a restart, and creates wait out the grace period', async () => {
  await restartWithLock(await startReferenceServer({ lease: 6 }));
});

test.concurrent('after a long partition, I/O under the lost lock fails and other files work', async () => {
  await partitionLongerThanLease(await startReferenceServer({ lease: 3 }));
});

test.concurrent('a write that a soft mount gave up on is fenced by DESTROY_SESSION', async () => {
  const proxy = await lateWriteOnSoftMount(await startReferenceServer(), 'soft');
  expect(proxy.count('CREATE_SESSION')).toBeGreaterThan(1);
});

test.concurrent('with --persist, a replay after SIGKILL gets the cached reply', async () => {
  const server = await startReferenceServer({ args: ['--persist'], lease: 3 });
  const proxy = await startProxy(server);
  const mounted = await mount(proxy);
  const reply = proxy.hold('CREATE', 'reply');
  const mkdir = mounted.start('mkdir once');
  const first = await reply.arrived;
  const replays = [];
  proxy.onReply = (answer, call) => {
    if (call.operations.includes('CREATE')) replays.push([call.args[0], statusOf(answer)]);
  };
  await server.restart();
  reply.release('cut');
  await mkdir.succeeded();
  expect(replays).toEqual([[first.args[0], Status.OK]]);
  expect((await mounted.run('mkdir next; ls')).stdout).toBe('next\nonce\n');
  await mounted.unmount();
});
