import { authSys } from '../../../src/rpc/auth/auth-sys.ts';
import type { Channel, Service } from '../../../src/rpc/channel.ts';
import { acceptor, connector } from '../../../src/rpc/endpoint.ts';
import { decodeHeader, type Message } from '../../../src/rpc/rdma/header.ts';
import { listenRdma, rdmaDialer } from '../../../src/rpc/rdma/index.ts';
import { echoService } from '../echo-service.ts';
import { type FakeQueuePair, FakeVerbs } from './fake-verbs.ts';

export const MIB = 1 << 20;
export const target = { host: '127.0.0.1', address: '127.0.0.1', port: 20049 };

export function pattern(length: number, seed = 0) {
  const period = Buffer.from(Array.from({ length: 251 }, (_, index) => (index * 7 + seed) & 0xff));
  return Buffer.alloc(length, period);
}

export const headersOf = (queuePair: FakeQueuePair) =>
  queuePair.sent.map((bytes) => decodeHeader(bytes) as Message);

/** Lets the fabric finish whatever it can do without the test. */
export async function settle() {
  for (let turn = 0; turn < 30; turn++) await new Promise(setImmediate);
}

/** A service that echoes, but only when let. */
export function heldEcho() {
  const held: (() => void)[] = [];
  let holding = true;
  const service: Service = async (call) => {
    if (holding) await new Promise<void>((resolve) => held.push(resolve));
    return echoService(call);
  };
  const open = () => {
    holding = false;
    for (const release of held.splice(0)) release();
  };
  return { service, held, open };
}

interface Settings {
  service?: Service;
  callbacks?: Service;
  limit?: number;
  privateData?: (data: Buffer) => Buffer;
}

/** A client and a server on fake verbs, connected. */
export async function connectedPair({
  service = echoService,
  callbacks = echoService,
  limit,
  privateData,
}: Settings = {}) {
  const serverVerbs = new FakeVerbs(new Map(), limit);
  const verbs = new FakeVerbs(serverVerbs.listeners, limit);
  if (privateData) verbs.rewritePrivateData = serverVerbs.rewritePrivateData = privateData;
  const accepted: Channel[] = [];
  const listening = await listenRdma(
    { ...target, verbs: serverVerbs },
    acceptor(service, (channel) => accepted.push(channel)),
  );
  const connect = () => connector(rdmaDialer({ ...target, verbs }), authSys('test'))(callbacks);
  const client = await connect();
  const [clientEnd, serverEnd] = [verbs.queuePairs[0], serverVerbs.queuePairs[0]];
  return { client, server: accepted[0], clientEnd, serverEnd, verbs, serverVerbs, listening, connect };
}
