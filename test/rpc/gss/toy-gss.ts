// A stand-in for Kerberos and an RPCSEC_GSS echo server, for what real servers cannot be made to do.
import { createHmac } from 'node:crypto';
import type { Clock } from '../../../src/base/clock.ts';
import { RpcError } from '../../../src/rpc/channel.ts';
import { type Mechanism, type MessageGuard, TicketError } from '../../../src/rpc/gss/mechanism.ts';
import { RPCSEC_GSS, readAuth, refusalReply, startReply } from '../../../src/rpc/message.ts';
import type { Acceptor } from '../../../src/rpc/transport.ts';
import { encode, u32 } from '../../../src/xdr/codec.ts';
import { XdrReader } from '../../../src/xdr/reader.ts';
import { flatten, XdrWriter } from '../../../src/xdr/writer.ts';

const ANY = 1 << 24;

function toyGuard(key: Buffer): MessageGuard {
  const scramble = (bytes: Buffer) => Buffer.from(bytes.map((byte) => byte ^ 0x5a));
  const guard: MessageGuard = {
    sign: (message) => createHmac('md5', key).update(message).digest(),
    verify(message, checksum) {
      if (!guard.sign(message).equals(checksum)) throw new Error('bad checksum');
    },
    seal: (message) => Buffer.concat([guard.sign(message), scramble(message)]),
    unseal(sealed) {
      const message = scramble(sealed.subarray(16));
      guard.verify(message, sealed.subarray(0, 16));
      return message;
    },
    release() {},
  };
  return guard;
}

/** `tickets` maps a uid to the time when its ticket ends. */
export function toyMechanism(clock: Clock, tickets: Map<number, number>): Mechanism {
  return {
    holderOf: ({ uid }) => uid,
    async establish({ uid }, exchange) {
      const expires = tickets.get(uid) ?? 0;
      if (expires <= clock.now()) throw new TicketError(`no ticket for ${uid}`, 'run kinit');
      return { guard: toyGuard(await exchange(encode(u32, uid))), expires };
    },
  };
}

export function toyServer(window: number) {
  const contexts = new Map<string, { uid: number; guard: MessageGuard; highest: number }>();
  const server = { contexts, created: 0, dropped: 0, refuseAll: false };

  function answer(bytes: Buffer): XdrWriter | undefined {
    const xid = bytes.readUInt32BE(0);
    const call = new XdrReader(bytes, 24);
    const credential = new XdrReader(readAuth(call).body, 4);
    const header = bytes.subarray(0, call.position);
    const verifier = readAuth(call).body;
    const [procedure, sequence, service] = [credential.u32(), credential.u32(), credential.u32()];
    const signed = (guard: MessageGuard, number: number) =>
      startReply(xid, { flavor: RPCSEC_GSS, body: guard.sign(encode(u32, number)) });
    if (procedure === 1) {
      const key = encode(u32, ++server.created);
      const guard = toyGuard(key);
      contexts.set(key.toString('hex'), { uid: call.opaque(4).readUInt32BE(), guard, highest: 0 });
      const reply = signed(guard, window);
      reply.opaque(key);
      for (const word of [0, 0, window]) reply.u32(word);
      reply.opaque(key);
      return reply;
    }
    const handle = credential.opaque(4).toString('hex');
    const context = contexts.get(handle);
    if (!context || server.refuseAll) return refusalReply(xid, new RpcError('AUTH_ERROR', 13));
    const { guard, uid } = context;
    guard.verify(header, verifier);
    context.highest = Math.max(context.highest, sequence);
    if (sequence <= context.highest - window) return void server.dropped++;
    const reply = signed(guard, sequence);
    if (procedure === 3) return contexts.delete(handle) ? reply : undefined;

    let args = call;
    if (service > 1) {
      const body = call.opaque(ANY);
      if (service === 2) guard.verify(body, call.opaque(ANY));
      args = new XdrReader(service === 2 ? body : guard.unseal(body), 4);
    }
    const results = service > 1 ? new XdrWriter() : reply;
    if (service > 1) results.u32(sequence);
    results.u32(uid);
    results.opaque(args.opaque(ANY));
    results.u32(0xfeed);
    if (service === 1) return reply;
    const body = flatten(results.finish());
    reply.opaque(service === 2 ? body : guard.seal(body));
    if (service === 2) reply.opaque(guard.sign(body));
    return reply;
  }

  const acceptor: Acceptor = (connection) => ({
    message({ bytes }) {
      const reply = answer(bytes);
      if (reply) connection.sendReply(0, reply.finish());
    },
    closed() {},
  });
  return Object.assign(server, { acceptor });
}
