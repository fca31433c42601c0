import { RemedyError } from '../base/errors.ts';
import { messageOf } from '../base/log.ts';
import { hasStatus, Status } from '../protocol/status.ts';
import { ConnectionLost, RpcError } from '../rpc/channel.ts';

/** Why no session came about, as one line for the person who mounts. */
export function mountFailure(server: string, error: unknown): RemedyError {
  if (error instanceof RemedyError) return error;
  const detail = messageOf(error);
  if (error instanceof ConnectionLost) {
    const remedy = 'check that the port is an NFS server, and whether it needs xprtsec=tls or resvport';
    return new RemedyError('ECONNRESET', `${server} hangs up without an answer`, remedy, { transient: true });
  }
  if (error instanceof RpcError && ['PROG_UNAVAIL', 'PROG_MISMATCH'].includes(error.refusal)) {
    const remedy = 'check the port, and turn on NFS 4.1 or 4.2 on the server';
    return new RemedyError('EPROTONOSUPPORT', `${server} does not serve NFS version 4`, remedy);
  }
  if (
    (error instanceof RpcError && error.refusal === 'AUTH_ERROR') ||
    hasStatus(error, Status.PERM, Status.ACCESS, Status.WRONGSEC)
  ) {
    const remedy = 'it may want a privileged port (mount as root, with resvport), sec=krb5 or xprtsec=tls';
    return new RemedyError('EACCES', `${server} refused our credentials (${detail})`, remedy);
  }
  const transient = hasStatus(error, Status.DELAY, Status.NOSPC, Status.STALE_CLIENTID, Status.SERVERFAULT);
  return new RemedyError('EIO', `${server} gave us no session (${detail})`, "see the server's log", {
    transient,
  });
}
