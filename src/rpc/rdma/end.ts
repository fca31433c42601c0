import type { ConnectionListener, TransportCounters } from '../transport.ts';
import type { RdmaLink } from './link.ts';
import type { Thresholds } from './private-data.ts';

/** What the calling half and the answering half of one end of a connection share. */
export interface End {
  readonly link: RdmaLink;
  readonly thresholds: Thresholds;
  readonly counters: TransportCounters;
  readonly listener: Required<Pick<ConnectionListener, 'message' | 'failed'>>;
}

/** Callbacks go `backward`, and only inline (RFC 8167 section 5.3, RFC 8267 section 6.5.2). */
export type CallDirection = 'forward' | 'backward';
