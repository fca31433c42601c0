// What watchers are sent. Everything here survives JSON.

/** XATTR_SIZE_MAX, less room for the rest of a reply. */
export const REPLY_BYTES = 62 << 10;

export interface TracedRpc {
  /** Without SEQUENCE. */
  readonly operations: readonly string[];
  readonly ms: number;
  readonly status: string;
  /** Absent for the server that was mounted. */
  readonly server?: string | undefined;
}

export interface TraceLine {
  /** When the request came, in ISO 8601. */
  readonly at: string;
  readonly pid: number;
  readonly tid: number;
  readonly uid: number;
  readonly command: string;
  readonly call: string;
  readonly path: string;
  readonly target?: string | undefined;
  /** In decimal. */
  readonly offset?: string | undefined;
  readonly size?: number | undefined;
  readonly ms: number;
  /** `OK`, or the name of an errno. */
  readonly result: string;
  readonly rpcs: readonly TracedRpc[];
  readonly moreRpcs?: number | undefined;
  readonly partial?: true | undefined;
}

/** Stands where lines are missing. `null` if nobody counted them. */
export interface LostLines {
  readonly lost: number | null;
}

export interface TraceReport {
  readonly lines: readonly (TraceLine | LostLines)[];
  /** Whether more lines are ready. */
  readonly more: boolean;
}

export const GROUPINGS = ['process', 'file', 'call'] as const;
export type Grouping = (typeof GROUPINGS)[number];

export const ORDERS = ['wait', 'calls', 'bytes'] as const;
export type Order = (typeof ORDERS)[number];

export interface TopRow {
  /** Each of these five is there if the rows are grouped by it, and not in the row for the overflow. */
  pid?: number;
  uid?: number;
  command?: string;
  path?: string;
  call?: string;
  /** Requests that ended in the interval; of those, the ones that needed nothing from the server. */
  calls: number;
  hits: number;
  bytes: number;
  /** The whole time of those requests. */
  totalMs: number;
  /** The longest request, ended or not. */
  maxMs: number;
  /** The time that requests, ended or not, spent within the interval. */
  waitMs: number;
  /** Requests that have not ended. */
  waiting: number;
}

export interface TopReport {
  readonly seconds: number;
  readonly responding: boolean;
  /** Whether the watcher sees only its own user's requests. */
  readonly ownOnly: boolean;
  readonly calls: number;
  readonly rpcs: number;
  readonly rows: readonly TopRow[];
  /** Rows that did not fit into the reply. */
  readonly moreRows: number;
}

/** To the microsecond. */
export function rounded(milliseconds: number): number {
  return Math.round(milliseconds * 1000) / 1000;
}
