import { userCredential } from '../../src/base/credential.ts';
import type { Channel, RpcCall, Service } from '../../src/rpc/channel.ts';
import { XdrWriter } from '../../src/xdr/writer.ts';

const LIMIT = 32 << 20;
const TRAILER = 0xfeed;

export const alice = userCredential(1000, 100, [4, 5]);

/** Answers with the caller's uid, the data it was sent, and a word after that. */
export const echoService: Service = async ({ args, credential }) => {
  const writer = new XdrWriter();
  writer.u32(credential?.uid ?? 0xffff);
  writer.payload([args.payload(LIMIT)]);
  writer.u32(TRAILER);
  return writer.finish();
};

export function echoCall(data: Buffer, sink?: Buffer): RpcCall {
  const writer = new XdrWriter();
  writer.payload([data]);
  return {
    program: 7,
    version: 1,
    procedure: 1,
    credential: alice,
    args: writer.finish(),
    resultsLimit: data.length + 16,
    sink: sink && { buffer: sink, seek: (results) => void [results.u32(), results.u32()] },
  };
}

export async function echo(channel: Channel, data: Buffer, sink?: Buffer) {
  const results = await channel.call(echoCall(data, sink));
  const reply = { uid: results.u32(), data: results.payload(LIMIT) };
  if (results.u32() !== TRAILER || results.remaining > 0) throw new Error('the reply ends wrongly');
  return reply;
}
