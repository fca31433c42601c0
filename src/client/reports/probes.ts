// Tells the refusals by which we learn what a server can do from failures.
import { argsOf, type Request } from '../../protocol/operation.ts';
import { SECINFO_NO_NAME } from '../../protocol/operations/names.ts';
import { EXCHANGE_ID, ExchangeFlag } from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';

/** The operations of NFS 4.1 end here (RFC 8881 section 16.2.1). A server may lack any of the later ones. */
const LAST_BASIC_OPCODE = 58;

/** `probing` is for a call that was sent only to ask. The first real use of an optional operation asks too. */
export function isProbeAnswer(request: Request, status: number, probing: boolean): boolean {
  if (status === Status.MINOR_VERS_MISMATCH || status === Status.WRONGSEC) return true;
  const wish = argsOf(request, EXCHANGE_ID);
  if (wish) {
    const canAskForLess =
      (wish.flags & ExchangeFlag.SUPP_FENCE_OPS) !== 0 || wish.stateProtect.kind !== 'none';
    return canAskForLess && status !== Status.DELAY;
  }
  const { operation } = request;
  const isOptional = operation.code > LAST_BASIC_OPCODE || operation === SECINFO_NO_NAME;
  return isOptional && (probing || status === Status.NOTSUPP || status === Status.OP_ILLEGAL);
}
