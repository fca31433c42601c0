import { createHash } from 'node:crypto';
import type { ByteString } from '../../base/byte-string.ts';
import type { Attributes } from '../../protocol/attributes.ts';

const LOW_BITS = 48n;
const LOW_MASK = (1n << LOW_BITS) - 1n;
const PREFIXES = 0x10000;
const JUNCTIONS = 0x7fffn;

function digestOf(text: string): bigint {
  return createHash('sha256').update(text, 'latin1').digest().readBigUInt64BE();
}

/** That of a referral goes by its place, which is all that is known of it before it is entered. */
export function junctionNumber(directory: bigint, name: ByteString): bigint {
  return (JUNCTIONS << LOW_BITS) | (digestOf(`${directory}/${name}`) & LOW_MASK);
}

export function isJunctionNumber(ino: bigint): boolean {
  return ino >> LOW_BITS === JUNCTIONS;
}

/**
 * File IDs repeat across the file systems of one export, but inode numbers must not. The top 16 bits
 * are dealt out to each pair of file system and top bits. The root's file system keeps its own.
 */
export class InodeNumbers {
  private readonly root: Attributes['fsid'];
  readonly prefixes = new Map<string, number>();
  dealt: ((key: string, prefix: number) => void) | undefined = undefined;
  private readonly taken = new Set<number>([0, Number(JUNCTIONS)]);
  private nextFree = 1;

  constructor(root: Attributes['fsid']) {
    this.root = root;
  }

  isRootSystem(fsid: Attributes['fsid']): boolean {
    return !fsid || (fsid.major === this.root?.major && fsid.minor === this.root.minor);
  }

  deal(key: string, prefix: number): void {
    this.prefixes.set(key, prefix);
    this.taken.add(prefix);
    this.dealt?.(key, prefix);
  }

  of(fsid: Attributes['fsid'], fileid: bigint, serverKey: string): bigint {
    const onRoot = !serverKey && this.isRootSystem(fsid);
    if (onRoot && fileid <= LOW_MASK) return fileid;
    const top = Number(fileid >> LOW_BITS);
    const key = onRoot ? `${top}` : `${fsid?.major} ${fsid?.minor} ${top} ${serverKey}`;
    let prefix = this.prefixes.get(key);
    if (prefix === undefined) {
      while (this.taken.has(this.nextFree)) this.nextFree++;
      // Only file IDs that are spread over all 64 bits use the prefixes up, and those hardly collide.
      // But the small ones of a file system that is met after that would, so they are spread too.
      if (this.nextFree === PREFIXES) {
        const ino = onRoot ? fileid : fileid ^ digestOf(key);
        return isJunctionNumber(ino) ? ino | (1n << 63n) : ino;
      }
      prefix = onRoot && !this.taken.has(top) ? top : this.nextFree;
      this.deal(key, prefix);
    }
    return (BigInt(prefix) << LOW_BITS) | (fileid & LOW_MASK);
  }
}
