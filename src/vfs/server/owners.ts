// Owners on the wire are strings: a number, or name@domain (RFC 8881 section 5.9).

import { LRUCache } from 'lru-cache';
import { type ByteString, utf8 } from '../../base/byte-string.ts';
import type { AccountNames } from '../../sys/process/accounts.ts';

export const NOBODY = 65534;
export type OwnerKind = 'user' | 'group';
const NAMES_KEPT = 4096;
const KEPT_FOR = 600_000;

export class Owners {
  private readonly accounts: Record<OwnerKind, () => AccountNames>;
  private readonly opened: Partial<Record<OwnerKind, AccountNames>> = {};
  private readonly ids = new LRUCache<string, number>({
    maxSize: NAMES_KEPT,
    sizeCalculation: (): number => 1,
    ttl: KEPT_FOR,
  });
  /** Without `domain=`, the first domain that the server uses. */
  private domain: string | undefined;
  /** Set once the server has refused a number. */
  private wantsNames = false;

  constructor(domain: string | undefined, accounts: Record<OwnerKind, () => AccountNames>) {
    this.domain = domain && utf8(domain);
    this.accounts = accounts;
  }

  idOf(kind: OwnerKind, owner: ByteString | undefined): number {
    if (owner === undefined) return NOBODY;
    if (/^\d{1,10}$/.test(owner)) return Number(owner) < 0xffffffff ? Number(owner) : NOBODY;
    const key = `${kind} ${owner}`;
    const id = this.ids.get(key) ?? this.resolve(kind, owner);
    if (!this.ids.has(key)) this.ids.set(key, id);
    return id;
  }

  ownerOf(kind: OwnerKind, id: number): ByteString {
    const name = this.wantsNames ? this.database(kind).nameOf(id) : undefined;
    return (name === undefined ? String(id) : `${name}@${this.domain}`) as ByteString;
  }

  /** Switches to names after BADOWNER, and says whether that is worth another try. */
  switchToNames(): boolean {
    if (this.wantsNames || this.domain === undefined) return false;
    this.wantsNames = true;
    return true;
  }

  private resolve(kind: OwnerKind, owner: ByteString): number {
    const at = owner.lastIndexOf('@');
    if (at >= 0) {
      const domain = owner.slice(at + 1);
      this.domain ??= domain;
      if (domain.toLowerCase() !== this.domain.toLowerCase()) return NOBODY;
    }
    return this.database(kind).idOf((at < 0 ? owner : owner.slice(0, at)) as ByteString) ?? NOBODY;
  }

  private database(kind: OwnerKind): AccountNames {
    this.opened[kind] ??= this.accounts[kind]();
    return this.opened[kind];
  }
}
