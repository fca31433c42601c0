// Tells Linux's server, and the size of its memory pages, from the session that it grants.
import type { ChannelAttrs } from '../../protocol/operations/session.ts';

export const SMALL_PAGE = 4096;
/** knfsd's limit on a cached reply: 2 KiB, and the headers up to SEQUENCE's result. */
const KNFSD_CACHED_REPLY = 2048 + 80;

/**
 * knfsd cuts the size of a reply down to a whole number of its pages. If it has cut ours, and to an odd multiple
 * of 4 KiB, its pages cannot be larger than that.
 */
export function isLinuxWithSmallPages(asked: ChannelAttrs, granted: ChannelAttrs): boolean {
  return (
    granted.maxResponseSizeCached === KNFSD_CACHED_REPLY &&
    granted.maxResponseSize < asked.maxResponseSize &&
    granted.maxResponseSize % (2 * SMALL_PAGE) === SMALL_PAGE
  );
}
