import { LRUCache } from 'lru-cache';
import type { Ace } from '../../protocol/types.ts';
import type { Owners } from '../server/owners.ts';
import { toPosix } from './acl-mapping.ts';
import type { PosixAcl } from './posix-acl.ts';

export interface MappedAcl {
  readonly access: PosixAcl | undefined;
  readonly default: PosixAcl | undefined;
}

const BYTES_KEPT = 8 * 1024 * 1024;
const BYTES_PER_ACL = 1024;
const BYTES_PER_ACE = 64;

/** Each distinct ACL, once. Inodes refer to them weakly, so that large ones cannot outgrow the memory bound. */
export class AclTable {
  private readonly owners: Owners;
  private readonly known = new LRUCache<string, { acl: MappedAcl; weak: WeakRef<MappedAcl> }>({
    maxSize: BYTES_KEPT,
  });

  constructor(owners: Owners) {
    this.owners = owners;
  }

  intern(aces: readonly Ace[]): WeakRef<MappedAcl> {
    let key = '';
    for (const { type, flag, accessMask, who } of aces)
      key += `${type} ${flag} ${accessMask} ${who.length} ${who}`;
    let entry = this.known.get(key);
    if (!entry) {
      const acl = {
        access: toPosix(aces, 'access', this.owners),
        default: toPosix(aces, 'default', this.owners),
      };
      entry = { acl, weak: new WeakRef(acl) };
      this.known.set(key, entry, { size: BYTES_PER_ACL + key.length + aces.length * BYTES_PER_ACE });
    }
    return entry.weak;
  }
}
