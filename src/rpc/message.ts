// The headers of RPC calls and replies (RFC 5531 section 9).
import { XdrError, type XdrReader } from '../xdr/reader.ts';
import { XdrWriter } from '../xdr/writer.ts';
import { type CallTarget, RpcError, type RpcRefusal } from './channel.ts';

export const CALL = 0;
export const REPLY = 1;
export const RPC_VERSION = 2;

export const AUTH_NONE = 0;
export const AUTH_SYS = 1;
export const RPCSEC_GSS = 6;
export const AUTH_TLS = 7;

export const AUTH_BADCRED = 1;
export const AUTH_REJECTEDCRED = 2;
export const AUTH_TOOWEAK = 5;
export const RPCSEC_GSS_CREDPROBLEM = 13;
export const RPCSEC_GSS_CTXPROBLEM = 14;

export const MAX_AUTH_BYTES = 400;
/** An accepted reply up to its results, with an empty verifier. */
export const REPLY_HEADER_BYTES = 24;

const MSG_ACCEPTED = 0;
const MSG_DENIED = 1;
const SUCCESS = 0;
const ACCEPT_STATS: readonly (RpcRefusal | undefined)[] = [
  undefined,
  'PROG_UNAVAIL',
  'PROG_MISMATCH',
  'PROC_UNAVAIL',
  'GARBAGE_ARGS',
  'SYSTEM_ERR',
];
const REJECT_STATS: readonly RpcRefusal[] = ['RPC_MISMATCH', 'AUTH_ERROR'];

/** An opaque_auth. Its body is a view of the message. */
export interface OpaqueAuth {
  readonly flavor: number;
  readonly body: Buffer;
}

export const NO_AUTH: OpaqueAuth = { flavor: AUTH_NONE, body: Buffer.alloc(0) };

export function readAuth(reader: XdrReader): OpaqueAuth {
  const flavor = reader.u32();
  if (flavor === AUTH_NONE && reader.remaining >= 4 && reader.buffer.readUInt32BE(reader.position) === 0) {
    reader.position += 4;
    return NO_AUTH;
  }
  return { flavor, body: reader.opaque(MAX_AUTH_BYTES) };
}

export function writeAuth(writer: XdrWriter, auth: OpaqueAuth): void {
  writer.u32(auth.flavor);
  writer.opaque(auth.body);
}

/** A call up to its credential. */
export function startCall(xid: number, target: CallTarget): XdrWriter {
  const writer = new XdrWriter();
  writer.u32(xid);
  writer.u32(CALL);
  writer.u32(RPC_VERSION);
  writer.u32(target.program);
  writer.u32(target.version);
  writer.u32(target.procedure);
  return writer;
}

/** A successful reply up to its results. */
export function startReply(xid: number, verifier: OpaqueAuth = NO_AUTH): XdrWriter {
  const writer = new XdrWriter();
  writer.u32(xid);
  writer.u32(REPLY);
  writer.u32(MSG_ACCEPTED);
  writeAuth(writer, verifier);
  writer.u32(SUCCESS);
  return writer;
}

export function refusalReply(xid: number, error: RpcError): XdrWriter {
  const writer = new XdrWriter();
  writer.u32(xid);
  writer.u32(REPLY);
  if (REJECT_STATS.includes(error.refusal)) {
    writer.u32(MSG_DENIED);
    writer.u32(REJECT_STATS.indexOf(error.refusal));
  } else {
    writer.u32(MSG_ACCEPTED);
    writeAuth(writer, NO_AUTH);
    writer.u32(ACCEPT_STATS.indexOf(error.refusal));
  }
  for (const detail of error.details) writer.u32(detail);
  return writer;
}

/** Reads a reply from after its message type through its verifier. Throws if it was denied. */
export function readVerifier(reader: XdrReader): OpaqueAuth {
  const status = reader.u32();
  if (status === MSG_ACCEPTED) return readAuth(reader);
  const refusal = status === MSG_DENIED ? REJECT_STATS[reader.u32()] : undefined;
  if (!refusal) throw new XdrError('a reply has an unknown status');
  if (refusal === 'AUTH_ERROR') throw new RpcError(refusal, reader.u32());
  throw new RpcError(refusal, reader.u32(), reader.u32());
}

/** Reads on from the verifier to the results. Throws if there are none. */
export function readAcceptance(reader: XdrReader): void {
  const status = reader.u32();
  if (status === SUCCESS) return;
  const refusal = ACCEPT_STATS[status];
  if (!refusal) throw new XdrError(`a reply has the unknown accept_stat ${status}`);
  if (refusal === 'PROG_MISMATCH') throw new RpcError(refusal, reader.u32(), reader.u32());
  throw new RpcError(refusal);
}
