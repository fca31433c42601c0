const MIB = 1024 * 1024;

/** What one server takes on. docs/server.md says what a client sees at each limit. */
export const LIMITS = {
  connections: 1024,
  clients: 1024,
  sessionsPerClient: 16,
  slots: 256,
  callbackSlots: 8,
  operations: 64,
  /** The data of one READ or WRITE. */
  transfer: MIB,
  /** A call or a reply, with its headers. */
  record: MIB + 16 * 1024,
  /** The most of that which a session is granted. */
  message: Number.POSITIVE_INFINITY,
  cachedReply: 8 * 1024,
  /** The reply caches of all sessions, when full. */
  replyCaches: 256 * MIB,
  /** Opens, lock owners and delegations, each with a stateid. */
  statesPerClient: 16384,
  states: 65536,
  delegationsPerClient: 4096,
  rangesPerLockOwner: 16384,
  lockWaitersPerFile: 256,
  name: 255,
  fileSize: 2n ** 63n - 1n,
  /** Files whose place in the tree is remembered. Others are found by a search. */
  knownPlaces: 500_000,
  tags: 1024,
} as const;

export type ServerLimits = { readonly [K in keyof typeof LIMITS]: K extends 'fileSize' ? bigint : number };
