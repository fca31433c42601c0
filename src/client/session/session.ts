import type { ByteString } from '../../base/byte-string.ts';
import type { ChannelAttrs } from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import { Limit, type MinorVersion } from '../../protocol/types.ts';
import { XdrError } from '../../xdr/reader.ts';
import type { Limits } from '../compound-sender.ts';
import type { Link } from '../connections/link.ts';
import { LARGEST_MESSAGE } from '../options.ts';
import { SlotTable } from './slot-table.ts';

/** Negotiated sizes count the RPC header too, with its credential, verifier and GSS wrapping. */
export const RPC_OVERHEAD = 1024;
/** That, and the small operations around a READ or a WRITE. */
const DATA_OVERHEAD = 2048;
const PAGE = 4096;
/** What is left of the smallest session beside the RPC header, the longest file handle and a SETATTR. */
const LEAST_DATA = 640;
/** SEQUENCE, and the four of a RENAME. */
const FEWEST_OPERATIONS = 5;

export const LOST_SESSION: ReadonlySet<number> = new Set([
  Status.BADSESSION,
  Status.DEADSESSION,
  Status.STALE_CLIENTID,
]);

export interface Terms {
  readonly flags: number;
  readonly fore: ChannelAttrs;
  readonly back: ChannelAttrs;
}

function dataRoom(messageSize: number): number {
  const room = Math.max(Math.min(messageSize, LARGEST_MESSAGE) - DATA_OVERHEAD, LEAST_DATA);
  return room < PAGE ? room & ~3 : room - (room % PAGE);
}

function limitsOf(channel: ChannelAttrs): Limits {
  const { maxOperations, maxRequests, maxRequestSize, maxResponseSize, maxResponseSizeCached } = channel;
  const size = Math.min(maxRequestSize, maxResponseSize);
  if (maxRequests < 1 || maxOperations < FEWEST_OPERATIONS || size < DATA_OVERHEAD) {
    throw new XdrError(
      `a session of ${maxRequests} slots, ${maxOperations} operations and ${size} bytes is too small to use`,
    );
  }
  return {
    operations: Math.min(maxOperations, Limit.operations) - 1,
    readBytes: dataRoom(maxResponseSize),
    writeBytes: dataRoom(maxRequestSize),
    cachedReplyBytes: Math.min(maxResponseSizeCached, maxResponseSize),
  };
}

/** One session, as the server granted it. */
export class Session {
  readonly id: ByteString;
  readonly minorVersion: MinorVersion;
  readonly slots: SlotTable;
  terms: Terms;
  limits: Limits;
  /** `ending` takes no new call, and is still to be destroyed. The server does not know a `gone` one. */
  state: 'live' | 'ending' | 'gone' = 'live';
  /** The connection that the backchannel was last bound to. */
  callbackLink: Link | undefined = undefined;
  /** Whether the server is Linux's, on a machine with pages of 4 KiB. */
  onSmallPages = false;

  constructor(id: ByteString, minorVersion: MinorVersion, terms: Terms, wantedSlots: number) {
    this.id = id;
    this.minorVersion = minorVersion;
    this.terms = terms;
    this.limits = limitsOf(terms.fore);
    this.slots = new SlotTable(terms.fore.maxRequests, wantedSlots);
  }

  renegotiated(terms: Terms, wantedSlots: number): void {
    this.limits = limitsOf(terms.fore);
    this.terms = terms;
    this.slots.resize(terms.fore.maxRequests, wantedSlots);
  }
}
