// AUTH_SYS and AUTH_NONE (RFC 5531 appendix A and section 10.1).
import { type ByteString, bytesOf, utf8 } from '../../base/byte-string.ts';
import { type Credential, userCredential } from '../../base/credential.ts';
import { type IdMap, SAME_IDS } from '../../base/id-map.ts';
import { array, bytes, decode, encode, struct, u32 } from '../../xdr/codec.ts';
import type { XdrReader } from '../../xdr/reader.ts';
import type { Encoded, XdrWriter } from '../../xdr/writer.ts';
import type { RpcCall } from '../channel.ts';
import {
  AUTH_SYS,
  MAX_AUTH_BYTES,
  NO_AUTH,
  type OpaqueAuth,
  readAcceptance,
  readVerifier,
  writeAuth,
} from '../message.ts';
import type { Protection, Security } from '../security.ts';

const MAX_MACHINE_NAME = 255;
const MAX_GROUPS = 16;

const parameters = struct({
  stamp: u32,
  machineName: bytes(MAX_MACHINE_NAME),
  uid: u32,
  gid: u32,
  groups: array(u32, MAX_GROUPS),
});

/** Sends a credential as it is, and takes replies on trust. */
export function unprotected(credential: OpaqueAuth): Protection {
  return {
    replyOverhead: MAX_AUTH_BYTES,
    seal(header: XdrWriter, args: Encoded): Encoded {
      writeAuth(header, credential);
      writeAuth(header, NO_AUTH);
      header.append(args);
      return header.finish();
    },
    open(reply: XdrReader): XdrReader {
      readVerifier(reply);
      readAcceptance(reply);
      return reply;
    },
  };
}

const anonymous = unprotected(NO_AUTH);

export const authNone: Security = (exchange) => (call: RpcCall) => exchange.send(call, anonymous);

/** Like the kernel, it sends the first 16 groups of a user who has more. */
export function authSys(hostname: string, ids: IdMap = SAME_IDS): Security {
  const machineName = utf8(hostname).slice(0, MAX_MACHINE_NAME) as ByteString;
  const known = new WeakMap<Credential, Protection>();
  const protectionOf = (credential: Credential): Protection => {
    let protection = known.get(credential);
    if (!protection) {
      const { uid, gid, groups: all } = ids.sentAs(credential);
      const groups = all.slice(0, MAX_GROUPS);
      const body = encode(parameters, { stamp: 0, machineName, uid, gid, groups });
      protection = unprotected({ flavor: AUTH_SYS, body });
      known.set(credential, protection);
    }
    return protection;
  };
  return (exchange) => (call: RpcCall) =>
    exchange.send(call, call.credential ? protectionOf(call.credential) : anonymous);
}

/** Decodes the credentials of one connection, where most are the same as the one before. */
export function authSysDecoder(): (body: Buffer) => Credential {
  let last: { bytes: ByteString; credential: Credential } | undefined;
  return (body: Buffer): Credential => {
    const bytes = bytesOf(body);
    if (last?.bytes !== bytes) {
      const { uid, gid, groups } = decode(parameters, body);
      last = { bytes, credential: userCredential(uid, gid, groups) };
    }
    return last.credential;
  };
}
