// Turns what the Kerberos library says into a cause and a remedy.
import { messageOf } from '../../base/log.ts';
import { type Holder, TicketError } from './mechanism.ts';

/** From krb5.h. */
const SERVER_UNKNOWN = -1765328377;
const CLOCK_SKEW = -1765328347;
const KDC_REPLY_SKEW = -1765328236;
const REALM_UNKNOWN = -1765328230;
const KDC_UNREACHABLE = -1765328228;
const KDC_UNRESOLVED = -1765328164;

export function noTicket(uid: number, detail?: string): TicketError {
  return new TicketError(
    `user ${uid} has no valid Kerberos ticket${detail ? ` (${detail})` : ''}`,
    'run kinit as that user',
  );
}

export function noKeytab(keytab: string, readable: boolean): TicketError {
  return new TicketError(
    readable
      ? `the keytab ${keytab} has no host/, nfs/ or root/ principal`
      : `Kerberos needs the machine's keytab, and ${keytab} cannot be read`,
    "add this machine's host/ principal to it with kadmin's ktadd, or name another keytab in KRB5_KTNAME",
  );
}

export function kdcSilent(detail: string): TicketError {
  return new TicketError(
    `the Kerberos KDC does not answer (${detail})`,
    'check that it is running, and its address in krb5.conf',
    true,
  );
}

export function ticketFailure(holder: Holder, host: string, error: unknown): TicketError {
  const detail = messageOf(error);
  switch ((error as { minor?: number }).minor) {
    case SERVER_UNKNOWN:
      return new TicketError(
        `the KDC does not know the service principal nfs/${host} (${detail})`,
        "mount by the host name that is in the server's principal, or create that principal",
      );
    case KDC_UNREACHABLE:
    case KDC_UNRESOLVED:
      return kdcSilent(detail);
    case REALM_UNKNOWN:
      return new TicketError(`the Kerberos realm is not set up (${detail})`, 'add it to krb5.conf');
    case CLOCK_SKEW:
    case KDC_REPLY_SKEW:
      return new TicketError("this machine's clock is too far from the KDC's", 'set both by NTP');
    default:
      if (holder !== 'machine') return noTicket(holder, detail);
      return new TicketError(
        `the machine's keytab yields no Kerberos ticket (${detail})`,
        "check it with kinit -k, and renew it with kadmin's ktadd",
      );
  }
}
