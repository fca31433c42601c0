import { expect, it } from 'vitest';
import { NO_BYTES } from '../../src/base/byte-string.ts';
import { encodeCall } from '../../src/protocol/compound.ts';
import { READ } from '../../src/protocol/operations/data.ts';
import { seekData } from '../../src/protocol/reply-reading.ts';
import { ANONYMOUS_STATEID, NFS_PROGRAM } from '../../src/protocol/types.ts';
import { listenRdma, rdmaDialer } from '../../src/rpc/rdma/index.ts';
import { FakeVerbs } from '../rpc/rdma/fake-verbs.ts';
import { pattern, target } from '../rpc/rdma/pair.ts';
import { at, CHANNEL, Peer, root, setUp } from './fixture.ts';

it.each([
  ['a cut', false],
  ['a restart', true],
])('a cached READ that is retried after %s goes into the new Write chunk', async (_, restarts) => {
  const { server, write } = await setUp({ persist: true });
  const data = pattern(6001);
  write('f', data);
  const verbs = new FakeVerbs();
  server.adopt(await listenRdma({ ...target, verbs }, server.acceptor));
  const peer = new Peer(rdmaDialer({ ...target, verbs: new FakeVerbs(verbs.listeners) }));
  await Object.assign(peer, {
    sessionFlags: 1,
    attrs: { ...CHANNEL, maxResponseSizeCached: 8192 },
  }).connect();
  const read = READ({ stateid: ANONYMOUS_STATEID, offset: 0n, count: data.length });
  const requests = [peer.sequence(0, true), ...at('f'), read];
  const placed = async () => {
    const buffer = Buffer.alloc(data.length);
    await peer.channel.call({
      program: NFS_PROGRAM,
      version: 4,
      procedure: 1,
      credential: root,
      args: encodeCall('fore', NO_BYTES, 2, requests),
      resultsLimit: 512,
      sink: { buffer, seek: (reader) => seekData(reader, requests, requests.length - 1) },
    });
    return buffer;
  };
  expect(await placed()).toEqual(data);

  write('f', 'changed since');
  peer.channel.close();
  if (restarts) await server.restart();
  await peer.dial();
  expect(await placed()).toEqual(data);
});
