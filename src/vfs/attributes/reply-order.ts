// Of two calls that overlapped, either may have seen the later state of a file.
import type { Attributes } from '../../protocol/attributes.ts';
import type { Stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';

/** Whether a reply's attributes are older than those of the inode. */
export function ageOf(inode: Inode, attributes: Attributes, sent: Stamp): 'older' | 'current' | 'unknown' {
  const { change = 0n, timeMetadata } = attributes;
  if (inode.change === undefined || change === inode.change || !inode.freshness.overlaps(sent))
    return 'current';
  if (inode.volume.info.changeGrows) return change < inode.change ? 'older' : 'current';
  // The change attribute is opaque (RFC 8881 section 5.8.1.4).
  if (timeMetadata === undefined || timeMetadata === inode.ctime) return 'unknown';
  return timeMetadata < inode.ctime ? 'older' : 'current';
}
