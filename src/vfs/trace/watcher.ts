// What the tracer hands to each `nfs41ctl trace` and `top`.
import type { TracedRequest } from '../trace-hooks.ts';
import type { Located, Viewer } from './paths.ts';
import type { Process } from './processes.ts';
import type { TracedRpc } from './records.ts';

/** A request, while it waits and as it ends. */
export interface Activity {
  readonly request: TracedRequest;
  readonly uid: number;
  readonly threadId: number;
  readonly process: Process;
  readonly file: Located;
  readonly target: Located | undefined;
  readonly startedAt: number;
  /** The first few, each with the user whose credential it carried, and how many there were in all. */
  readonly rpcs: { readonly uid: number; readonly rpc: TracedRpc }[];
  rpcCount: number;
}

export interface Outcome {
  readonly endedAt: number;
  readonly result: string;
  readonly size: number | undefined;
}

/** It hears only of what its viewer may see. Nothing that it does may wait, or grow without limit. */
export interface Watcher {
  readonly viewer: Viewer;
  /** Whether it would only count the next request as lost. */
  readonly full?: boolean;
  ended(activity: Activity, outcome: Outcome): void;
  /** A request that there was no room to follow. */
  missed(): void;
  answered?(): void;
  /** All that is new since the last report. */
  report(now: number, waiting: Iterable<Activity>): unknown;
}

/** The characters that one watcher may hold. */
export function roomOf({ seesAll }: Viewer): number {
  return seesAll ? 2 << 20 : 256 << 10;
}
