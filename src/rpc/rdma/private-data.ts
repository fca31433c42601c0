// Inline thresholds, agreed in the connection's private data (RFC 8797 sections 4 and 5).

/** The longest Send that this end makes or takes. It is also the default of Linux's client and server. */
export const INLINE_SIZE = 4096;
/** For a peer that says nothing (RFC 8166 section 3.3.3). */
const DEFAULT_SIZE = 1024;
const SIZE_UNIT = 1024;
/** The format identifier and version 1. */
const PREFIX = Buffer.from('f6ab0e1801', 'hex');
const LENGTH = 8;

export interface Thresholds {
  readonly send: number;
  readonly receive: number;
}

/** Remote invalidation is not offered: it does not apply to regions that user space registered. */
export function encodePrivateData(): Buffer {
  const size = INLINE_SIZE / SIZE_UNIT - 1;
  return Buffer.concat([PREFIX, Buffer.from([0, size, size])]);
}

/** A transport may put bytes of its own first, so the message is searched for (section 5.2). */
export function agreeThresholds(peerData: Buffer): Thresholds {
  const at = peerData.indexOf(PREFIX);
  if (at < 0 || at + LENGTH > peerData.length) return { send: DEFAULT_SIZE, receive: DEFAULT_SIZE };
  const size = (index: number): number =>
    Math.min((peerData.readUInt8(at + index) + 1) * SIZE_UNIT, INLINE_SIZE);
  return { send: size(7), receive: size(6) };
}
