// Creates a context with the server (RFC 2203 section 5.2).
import type { Credential } from '../../base/credential.ts';
import { messageOf } from '../../base/log.ts';
import { opaque, struct, u32, type ValueOf } from '../../xdr/codec.ts';
import { XdrError, type XdrReader } from '../../xdr/reader.ts';
import { XdrWriter } from '../../xdr/writer.ts';
import { unprotected } from '../auth/auth-sys.ts';
import type { KerberosFlavor } from '../auth/flavor.ts';
import { type CallTarget, RpcError } from '../channel.ts';
import { NO_AUTH, type OpaqueAuth, readAcceptance, readVerifier } from '../message.ts';
import type { Exchange } from '../security.ts';
import { type Established, type Mechanism, TicketError, VerificationError } from './mechanism.ts';
import { checkVerifier, GssProcedure, gssCredential, MAX_HANDLE_BYTES } from './protection.ts';

const MAX_TOKEN_BYTES = 2048;
const MOST_ROUNDS = 4;
const GSS_S_CONTINUE_NEEDED = 1;

const initResult = struct({
  handle: opaque(MAX_HANDLE_BYTES),
  major: u32,
  minor: u32,
  window: u32,
  token: opaque(MAX_TOKEN_BYTES),
});

export interface CreatedContext extends Established {
  readonly handle: Buffer;
  readonly window: number;
}

function rejected(detail: string): TicketError {
  return new TicketError(
    `the server does not accept the Kerberos ticket (${detail})`,
    'check that it has Kerberos turned on, a current nfs/ key in its keytab, and the right time',
  );
}

export async function createContext(
  exchange: Exchange,
  mechanism: Mechanism,
  flavor: KerberosFlavor,
  { program, version, credential }: CallTarget & { readonly credential: Credential },
): Promise<CreatedContext> {
  let result: ValueOf<typeof initResult> | undefined;
  let verifier: OpaqueAuth = NO_AUTH;
  let rounds = 0;
  const open = (reply: XdrReader): XdrReader => {
    verifier = readVerifier(reply);
    readAcceptance(reply);
    return reply;
  };
  const established = await mechanism.establish(credential, async (token: Buffer): Promise<Buffer> => {
    if (++rounds > MOST_ROUNDS) throw rejected('the handshake does not end');
    const procedure = result ? GssProcedure.CONTINUE_INIT : GssProcedure.INIT;
    const stamp = { procedure, sequence: 0, flavor, handle: result?.handle ?? NO_AUTH.body };
    const writer = new XdrWriter();
    writer.opaque(token);
    const resultsLimit = MAX_HANDLE_BYTES + MAX_TOKEN_BYTES + 20;
    const call = { program, version, procedure: 0, credential, args: writer.finish(), resultsLimit };
    try {
      result = initResult.read(await exchange.send(call, { ...unprotected(gssCredential(stamp)), open }));
    } catch (error) {
      if (error instanceof RpcError) throw rejected([error.refusal, ...error.details].join(' '));
      throw error instanceof XdrError ? new VerificationError(error.message) : error;
    }
    if (result.major > GSS_S_CONTINUE_NEEDED) throw rejected(`GSS status 0x${result.major.toString(16)}`);
    return result.token;
  });
  try {
    if (!result?.window) throw new Error('it grants no sequence window');
    checkVerifier(established.guard, verifier, result.window);
    return { ...established, handle: Buffer.from(result.handle), window: result.window };
  } catch (error) {
    established.guard.release();
    throw new VerificationError(messageOf(error));
  }
}
