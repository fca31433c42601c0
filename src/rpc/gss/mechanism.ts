// What RPCSEC_GSS needs from Kerberos.
import type { Credential } from '../../base/credential.ts';
import { RemedyError } from '../../base/errors.ts';

/** The keys of one context. Every method throws on failure. */
export interface MessageGuard {
  sign(message: Buffer): Buffer;
  verify(message: Buffer, checksum: Buffer): void;
  seal(message: Buffer): Buffer;
  unseal(sealed: Buffer): Buffer;
  release(): void;
}

export interface Established {
  readonly guard: MessageGuard;
  /** By the mount's clock. */
  readonly expires: number;
}

/** Whose ticket: a uid's, or the machine's. */
export type Holder = number | 'machine';

export interface Mechanism {
  holderOf(credential: Credential): Holder;
  /** `exchange` takes a token to the server and returns its answer. Fails with its errors, or TicketError. */
  establish(credential: Credential, exchange: (token: Buffer) => Promise<Buffer>): Promise<Established>;
}

/** No context could be made, so the call was never sent. */
export class TicketError extends RemedyError {
  readonly reason: string;
  readonly remedy: string;

  constructor(reason: string, remedy: string, transient = false) {
    super('EACCES', reason, remedy, { transient });
    this.reason = reason;
    this.remedy = remedy;
  }
}

/** The server's part of a handshake or a reply does not prove that it came from the server. */
export class VerificationError extends Error {}
