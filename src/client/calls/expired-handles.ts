// After FHEXPIRED, the layer above looks the files up again (RFC 8881 section 4.2.3).
import { argsOf } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { NfsError, Status } from '../../protocol/status.ts';
import type { Send } from '../compound-sender.ts';
import type { Call, CallOptions } from './call.ts';

/** Resolves when the call is worth another attempt. */
export async function renewHandles(call: Call, send: Send): Promise<void> {
  const { asked, requests, files, user, reached } = call;
  const { within } = call.options;
  const sendAlike: Send = (credential, source, options) =>
    send(credential, source, { ...options, within } as CallOptions);
  // The operation that failed may have been about the saved handle, so the earlier ones are tried as well.
  for (let index = reached.length; index >= 0 && files; index--) {
    const handle = argsOf(asked[index], PUTFH);
    if (handle === undefined) continue;
    const isRenewed = (): boolean => (files.renewedHandle(handle) ?? handle) !== requests[index]?.args;
    if (!isRenewed()) await files.renew(handle, sendAlike, user);
    if (isRenewed()) return;
  }
  throw new NfsError(Status.FHEXPIRED, asked[reached.length]?.operation.opName);
}
