// One call and its reply under RPCSEC_GSS (RFC 2203 section 5.3).
import { messageOf } from '../../base/log.ts';
import { encode, opaque, struct, u32 } from '../../xdr/codec.ts';
import { XdrReader } from '../../xdr/reader.ts';
import { type Encoded, flatten, XdrWriter } from '../../xdr/writer.ts';
import { GSS_SERVICES, type KerberosFlavor } from '../auth/flavor.ts';
import { RpcError } from '../channel.ts';
import {
  MAX_AUTH_BYTES,
  type OpaqueAuth,
  RPCSEC_GSS,
  readAcceptance,
  readVerifier,
  writeAuth,
} from '../message.ts';
import type { Protection } from '../security.ts';
import { type MessageGuard, VerificationError } from './mechanism.ts';

export const GssProcedure = { DATA: 0, INIT: 1, CONTINUE_INIT: 2, DESTROY: 3 } as const;
/** What a credential has left for the handle. */
export const MAX_HANDLE_BYTES = MAX_AUTH_BYTES - 20;

const credentialBody = struct({
  version: u32,
  procedure: u32,
  sequence: u32,
  service: u32,
  handle: opaque(MAX_HANDLE_BYTES),
});

export interface CallStamp {
  readonly procedure: number;
  readonly sequence: number;
  readonly flavor: KerberosFlavor;
  readonly handle: Buffer;
}

export function gssCredential({ procedure, sequence, flavor, handle }: CallStamp): OpaqueAuth {
  const service = GSS_SERVICES[flavor];
  return {
    flavor: RPCSEC_GSS,
    body: encode(credentialBody, { version: 1, procedure, sequence, service, handle }),
  };
}

/** A reply's verifier is the checksum of a number: the call's, or the window's size. */
export function checkVerifier(guard: MessageGuard, verifier: OpaqueAuth, number: number): void {
  if (verifier.flavor !== RPCSEC_GSS) throw new Error('it has no verifier');
  guard.verify(encode(u32, number), verifier.body);
}

export class GssProtection implements Protection {
  /** The verifier, and a checksum or the growth of sealed data. */
  readonly replyOverhead: number = 2 * MAX_AUTH_BYTES;
  private readonly guard: MessageGuard;
  private readonly stamp: CallStamp;

  constructor(guard: MessageGuard, stamp: CallStamp) {
    this.guard = guard;
    this.stamp = stamp;
  }

  seal(header: XdrWriter, args: Encoded): Encoded {
    const { guard, stamp } = this;
    writeAuth(header, gssCredential(stamp));
    const signed = header.finish();
    const writer = new XdrWriter();
    writer.append(signed);
    writeAuth(writer, { flavor: RPCSEC_GSS, body: guard.sign(flatten(signed)) });
    if (stamp.flavor === 'krb5') {
      writer.append(args);
      return writer.finish();
    }
    // The copy also keeps the checksum true if a page is written to while the call waits to go out.
    const body = Buffer.concat([encode(u32, stamp.sequence), ...args.parts]);
    writer.payload([stamp.flavor === 'krb5p' ? guard.seal(body) : body]);
    if (stamp.flavor === 'krb5i') writer.opaque(guard.sign(body));
    // Nothing in a protected body may be placed directly (RFC 8166 section 8.2.2.3).
    return { ...writer.finish(), payload: undefined };
  }

  open(reply: XdrReader): XdrReader {
    try {
      checkVerifier(this.guard, readVerifier(reply), this.stamp.sequence);
      readAcceptance(reply);
      return this.stamp.flavor === 'krb5' ? reply : this.openBody(reply);
    } catch (error) {
      // No checksum covers a refusal. One with bytes after it is a success that was damaged.
      if (error instanceof RpcError && reply.remaining === 0) throw error;
      throw new VerificationError(messageOf(error));
    }
  }

  private openBody(reply: XdrReader): XdrReader {
    let body = reply.opaque(reply.remaining);
    if (this.stamp.flavor === 'krb5p') body = this.guard.unseal(body);
    else this.guard.verify(body, reply.opaque(MAX_AUTH_BYTES));
    const results = new XdrReader(body);
    if (results.u32() !== this.stamp.sequence) throw new Error("it holds another call's results");
    return results;
  }
}
