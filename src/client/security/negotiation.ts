// Knows each COMPOUND's flavour, and which to try next when the server answers WRONGSEC. A flavour that
// was found for an export below the root holds for that export's handles only, so it never weakens
// the rest of the mount.
import { LRUCache } from 'lru-cache';
import { NO_BYTES } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { RemedyError } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { argsOf, type Request, type ResultOf } from '../../protocol/operation.ts';
import { GETATTR, GETFH, PUTFH, READDIR } from '../../protocol/operations/names.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { type Flavor, isKerberos, withFlavor } from '../../rpc/auth/flavor.ts';
import { is } from './secinfo.ts';

/** A handle that has dropped out costs one more negotiation. */
const REMEMBERED_HANDLES = 65536;

/** One call's search for a flavour, from its first WRONGSEC on. */
export interface FlavorSearch {
  readonly tried: Flavor[];
  /** In the server's order. If it will not say, all are tried in turn (RFC 8881 section 2.6.3.1). */
  offered: readonly Flavor[];
  ticketError: Error | undefined;
}

export function noCommonFlavor(offered: readonly Flavor[], allowed: readonly Flavor[]): RemedyError {
  const others = offered.filter((flavor) => !allowed.includes(flavor));
  if (others.length > 0) {
    const cause = `the export allows only sec=${offered.join(':')}`;
    return new RemedyError('EACCES', cause, `mount with sec=${others[0]}, or without sec=`);
  }
  return new RemedyError(
    'EACCES',
    `the export refuses sec=${allowed.join(':')} on this connection`,
    'check its sec= and xprtsec= on the server, and mount with the same',
  );
}

export class Negotiation {
  /** That of the mount's root. */
  readonly flavor: Flavor;
  readonly allowed: readonly Flavor[];
  /** What a credential without a flavour is sent under. */
  private readonly leaseFlavor: Flavor;
  private exceptions: LRUCache<FileHandle, Flavor> | undefined = undefined;
  private metKerberos = false;

  constructor(allowed: readonly Flavor[], leaseFlavor: Flavor, flavor: Flavor) {
    this.allowed = allowed;
    this.leaseFlavor = leaseFlavor;
    this.flavor = flavor;
  }

  /** Whether rights go by ticket anywhere on the mount. */
  get kerberos(): boolean {
    return this.metKerberos || isKerberos(this.flavor);
  }

  /** Whether every handle has the root's flavour. */
  get uniform(): boolean {
    return this.exceptions === undefined;
  }

  credentialFor(credential: Credential, flavor: Flavor = this.flavor): Credential {
    return flavor === this.leaseFlavor ? credential : withFlavor(credential, flavor);
  }

  flavorOf(requests: readonly Request[]): Flavor {
    return this.exceptions?.get(argsOf(requests[0], PUTFH) ?? NO_BYTES) ?? this.flavor;
  }

  /** The flavour to try next, or why there is none. */
  next({ tried, offered, ticketError }: FlavorSearch): Flavor | Error {
    const untried = offered.find((flavor) => this.allowed.includes(flavor) && !tried.includes(flavor));
    return untried ?? ticketError ?? noCommonFlavor(offered, this.allowed);
  }

  /** Notes the handles that a COMPOUND yielded, and the one it negotiated for if it never left that. */
  remember(flavor: Flavor, requests: readonly Request[], results: unknown[], negotiated: boolean): void {
    if (!negotiated && flavor === this.flavor) return;
    const note = (handle: FileHandle | undefined): void => {
      if (handle === undefined) return;
      if (flavor === this.flavor) this.exceptions?.delete(handle);
      else this.exceptionTable().set(handle, flavor);
    };
    this.metKerberos ||= isKerberos(flavor);
    const moves = requests.filter(({ operation }) => operation.setsFileHandle).length;
    if (negotiated && moves === 1) note(argsOf(requests[0], PUTFH));
    requests.forEach((request, index) => {
      const result = results[index];
      if (result === undefined) return;
      if (is(request, GETFH)) note(result as FileHandle);
      if (is(request, GETATTR)) note((result as Attributes).filehandle);
      if (!is(request, READDIR)) return;
      for (const { attributes } of (result as ResultOf<typeof READDIR>).entries) note(attributes.filehandle);
    });
  }

  private exceptionTable(): LRUCache<FileHandle, Flavor> {
    this.exceptions ??= new LRUCache({ max: REMEMBERED_HANDLES });
    return this.exceptions;
  }
}
