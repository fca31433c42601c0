// The exchange in clear text that comes before the TLS handshake (RFC 9289 section 4.1).
import type { Socket } from 'node:net';
import { XdrReader } from '../../xdr/reader.ts';
import {
  AUTH_NONE,
  AUTH_TLS,
  CALL,
  NO_AUTH,
  REPLY,
  RPC_VERSION,
  readAcceptance,
  readVerifier,
  startCall,
  startReply,
  writeAuth,
} from '../message.ts';
import { LAST_FRAGMENT, MARK_BYTES } from '../stream/record-reader.ts';
import { frame } from '../stream/record-writer.ts';

export const ALPN = 'sunrpc';

const NFS_NULL = { program: 100003, version: 4, procedure: 0 };
const PROBE_XID = 1;
const STARTTLS = Buffer.from('STARTTLS');
/** Neither a probe nor its answer is longer. */
const MAX_PROBE_BYTES = 512;

/** Under AUTH_TLS, it is the probe. */
export function nullCall(flavor: number = AUTH_NONE): Buffer {
  const writer = startCall(PROBE_XID, NFS_NULL);
  writeAuth(writer, { ...NO_AUTH, flavor });
  writeAuth(writer, NO_AUTH);
  return Buffer.concat(frame([writer.finish()]));
}

/** The body of `bytes` if they are exactly one record. Bytes after it would be smuggled past TLS. */
function soleRecord(bytes: Buffer): XdrReader | undefined {
  const whole = bytes.readInt32BE(0) === (LAST_FRAGMENT | (bytes.length - MARK_BYTES));
  return whole ? new XdrReader(bytes, MARK_BYTES) : undefined;
}

export function agreesToTls(bytes: Buffer): boolean {
  try {
    const reply = soleRecord(bytes);
    if (reply?.u32() !== PROBE_XID || reply.u32() !== REPLY) return false;
    const verifier = readVerifier(reply);
    readAcceptance(reply);
    return verifier.flavor === AUTH_NONE && verifier.body.equals(STARTTLS);
  } catch {
    return false;
  }
}

/** The record that agrees to TLS, or `undefined` if `bytes` are not a probe. */
export function answerToProbe(bytes: Buffer): Buffer | undefined {
  const call = soleRecord(bytes);
  if (!call || call.remaining < 40) return undefined;
  const [xid, type, rpcVersion, , , procedure, flavor] = Array.from({ length: 7 }, () => call.u32());
  if (type !== CALL || rpcVersion !== RPC_VERSION || procedure !== 0 || flavor !== AUTH_TLS) return undefined;
  return Buffer.concat(frame([startReply(xid as number, { flavor: AUTH_NONE, body: STARTTLS }).finish()]));
}

/** Reads until the first record is whole, or plainly too long for a probe. Leaves the socket paused. */
export function readOpening(socket: Socket): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    let bytes = Buffer.alloc(0);
    const closed = (): void => reject(socket.errored ?? new Error('the peer closed the connection'));
    const take = (chunk: Buffer): void => {
      bytes = Buffer.concat([bytes, chunk]);
      if (bytes.length < MARK_BYTES) return;
      const length = bytes.readInt32BE(0) & ~LAST_FRAGMENT;
      if (length <= MAX_PROBE_BYTES && bytes.length < MARK_BYTES + length) return;
      socket.pause().off('data', take).off('close', closed);
      resolve(bytes);
    };
    socket.on('data', take).on('close', closed);
  });
}
