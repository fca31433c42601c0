// How a driver tells `nfs41ctl trace` and `top` of its requests. The rest is in trace/.
import type { ByteString } from '../base/byte-string.ts';

/** A node, a name in that node, or for a driver that knows no nodes a path from the mount's root. */
export type Place = { readonly node: number; readonly name?: ByteString } | { readonly path: ByteString };

export interface TracedRequest {
  readonly call: string;
  readonly uid: number;
  /** 0 if it is not known. */
  readonly threadId: number;
  readonly place: Place;
  /** The other file of a rename, a link or a copy. */
  target?: Place;
  /** The open file that it came through. */
  handle?: number;
  /** The kernel sends it in nobody's name, so it is put down to whoever opened `handle`. */
  byKernel?: boolean;
  offset?: bigint;
  size?: number;
  direct?: boolean;
  /** It was already waiting when tracing began. */
  partial?: boolean;
}

export interface Span {
  /** `errno` is 0 for a success. `count` is the bytes that moved, where the size asked for is only a limit. */
  end(errno: number, count?: number): void;
}

export interface RequestTracer {
  /** While it is false, a driver does nothing else for tracing. */
  readonly on: boolean;
  /** `undefined` if no watcher may see the request. */
  begin(request: TracedRequest): Span | undefined;
  /** `adopt` is called for each new watcher, to begin the requests that wait and have no span. */
  onWatch(adopt: () => void): void;
}
