// Owners on the wire are strings: a number, or name@domain (RFC 8881 section 5.9).

import { LRUCache } from 'lru-cache';
import { type ByteString, utf8 } from '../../base/byte-string.ts';
import { type IdKind, type IdMap, NOBODY, SAME_IDS } from '../../base/id-map.ts';
import type { AccountNames } from '../../sys/process/accounts.ts';

export { NOBODY };
export type OwnerKind = IdKind;
const NAMES_KEPT = 4096;
const KEPT_FOR = 600_000;

export class Owners {
  private readonly accounts: Record<OwnerKind, () => AccountNames>;
  private readonly map: IdMap;
  private readonly givenDomain: string | undefined;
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

  constructor(
    domain: string | undefined,
    accounts: Record<OwnerKind, () => AccountNames>,
    map: IdMap = SAME_IDS,
  ) {
    this.map = map;
    this.givenDomain = domain;
    this.domain = domain && utf8(domain);
    this.accounts = accounts;
  }

  /** Each server has its own domain, unless `domain=` names one, and its own taste for names. */
  forAnotherServer(): Owners {
    return new Owners(this.givenDomain, this.accounts, this.map);
  }

  idOf(kind: OwnerKind, owner: ByteString | undefined): number {
    if (owner === undefined) return NOBODY;
    if (/^\d{1,10}$/.test(owner))
      return Number(owner) < 0xffffffff ? this.map.toLocal(kind, Number(owner), false) : NOBODY;
    const key = `${kind} ${owner}`;
    const id = this.ids.get(key) ?? this.resolve(kind, owner);
    if (!this.ids.has(key)) this.ids.set(key, id);
    return id;
  }

  /** For `stat`. */
  shownAs(kind: OwnerKind, owner: ByteString | undefined): number {
    const id = this.idOf(kind, owner);
    return id === NOBODY ? this.map.standIn[kind] : id;
  }

  ownerOf(kind: OwnerKind, localId: number): ByteString {
    const id = this.map.toServer(kind, localId);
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
    const id = this.database(kind).idOf((at < 0 ? owner : owner.slice(0, at)) as ByteString);
    return id === undefined ? NOBODY : this.map.toLocal(kind, id, true);
  }

  private database(kind: OwnerKind): AccountNames {
    this.opened[kind] ??= this.accounts[kind]();
    return this.opened[kind];
  }
}
