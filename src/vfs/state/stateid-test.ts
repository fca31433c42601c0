// Asks the server whether it still honours stateids (RFC 8881 section 18.48).
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import { REJECTED_STATEID } from '../../client/calls/retry-policy.ts';
import type { Send } from '../../client/compound-sender.ts';
import { READ } from '../../protocol/operations/data.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { TEST_STATEID } from '../../protocol/operations/state.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import type { Stateid } from '../../protocol/types.ts';
import type { OpenFile } from '../inodes/inode.ts';

export type Holder = Pick<OpenFile, 'fileHandle' | 'credential'>;
type Tested = readonly [Stateid, Holder | undefined];

/** Where TEST_STATEID is lacking, an empty READ under each stateid says the same. */
export async function statusesOf(
  send: Send,
  machine: Credential,
  claims: readonly Tested[],
): Promise<readonly number[]> {
  try {
    return (await send(machine, [TEST_STATEID(claims.map(([stateid]) => stateid))]))[0];
  } catch (error) {
    if (!hasStatus(error, Status.NOTSUPP, Status.OP_ILLEGAL)) throw error;
  }
  const test = async ([stateid, holder]: Tested): Promise<number> => {
    try {
      if (holder)
        await send(holder.credential, [PUTFH(holder.fileHandle), READ({ stateid, offset: 0n, count: 0 })]);
    } catch (error) {
      if (!(error instanceof ErrnoError)) throw error;
      if (hasStatus(error, ...REJECTED_STATEID)) return error.status;
    }
    return Status.OK;
  };
  return Promise.all(claims.map(test));
}
