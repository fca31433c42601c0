// Asks the server which flavours it allows somewhere (RFC 8881 section 2.6.3).
import { bytesOf } from '../../base/byte-string.ts';
import { argsOf, type Description, type Request } from '../../protocol/operation.ts';
import {
  LOOKUP,
  LOOKUPP,
  PUTFH,
  PUTROOTFH,
  SECINFO,
  SECINFO_NO_NAME,
  type Secinfo,
  SecinfoStyle,
} from '../../protocol/operations/names.ts';
import { OPEN } from '../../protocol/operations/state.ts';
import { type Flavor, GSS_SERVICES } from '../../rpc/auth/flavor.ts';
import { AUTH_NONE, AUTH_SYS } from '../../rpc/message.ts';

/** 1.2.840.113554.1.2.2. Some servers send it with its DER tag and length in front. */
const KERBEROS_OID = bytesOf(Buffer.from('2a864886f712010202', 'hex'));

/** The flavours that we know, in the server's order of preference. */
export function flavorsOf(offers: readonly Secinfo[]): Flavor[] {
  return offers.flatMap(({ flavor, gss }): Flavor[] => {
    if (flavor === AUTH_SYS) return ['sys'];
    if (flavor === AUTH_NONE) return ['none'];
    if (!gss?.oid.endsWith(KERBEROS_OID) || gss.qop !== 0) return [];
    return (['krb5', 'krb5i', 'krb5p'] as const).filter((name) => GSS_SERVICES[name] === gss.service);
  });
}

export function is(request: Request | undefined, ...operations: readonly Description[]): boolean {
  return operations.some((operation) => operation === request?.operation);
}

/** A COMPOUND that ends in the flavours for the request at `failed`, which met WRONGSEC. */
export function secinfoQuery(requests: readonly Request[], failed: number): Request[] | undefined {
  const path = requests.slice(0, failed + 1).filter(({ operation }) => operation.setsFileHandle);
  const start = path.findLastIndex((request) => is(request, PUTFH, PUTROOTFH));
  const steps = path.slice(start);
  const last = steps.at(-1) as Request;
  if (start < 0 || !steps.slice(1, -1).every((step) => is(step, LOOKUP, LOOKUPP))) return undefined;
  const before = steps.slice(0, -1);
  const name = argsOf(last, LOOKUP);
  if (name !== undefined) return [...before, SECINFO(name)];
  if (is(last, LOOKUPP)) return [...before, SECINFO_NO_NAME(SecinfoStyle.PARENT)];
  const claim = argsOf(last, OPEN)?.claim;
  if (claim && 'name' in claim) return [...before, SECINFO(claim.name)];
  if (!claim && before.length > 0) return undefined;
  return [...(claim ? before : steps), SECINFO_NO_NAME(SecinfoStyle.CURRENT_FH)];
}
