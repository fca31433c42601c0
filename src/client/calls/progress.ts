// A COMPOUND stops at its first failure, and what ran before must not run again. Progress keeps those
// results, and works out a COMPOUND for the rest (RFC 8881 sections 15.1.1.3 and 16.2.3.1).
import { argsOf, type Description, type Request } from '../../protocol/operation.ts';
import {
  CREATE,
  GETFH,
  LOOKUP,
  PUTFH,
  PUTPUBFH,
  PUTROOTFH,
  RESTOREFH,
  SAVEFH,
} from '../../protocol/operations/names.ts';
import { LOCK, LOCKU, OPEN, OPEN_DOWNGRADE } from '../../protocol/operations/state.ts';
import { CURRENT_STATEID, type FileHandle, type Stateid } from '../../protocol/types.ts';

const ABSOLUTE: ReadonlySet<Description> = new Set<Description>([PUTFH, PUTROOTFH, PUTPUBFH]);
const YIELD_STATEID: ReadonlySet<Description> = new Set<Description>([LOCK, LOCKU, OPEN_DOWNGRADE]);

/** A current or saved file handle, as the requests that lead to it, with its stateid where we know it. */
interface Place {
  readonly route: readonly Request[];
  readonly stateid?: Stateid | undefined;
}

/** Follows what the server's current and saved file handle are. */
class Position {
  current: Place = { route: [] };
  saved: Place = { route: [] };

  /** `result` is undefined for a request that is yet to run. */
  pass(request: Request, result: unknown): void {
    const { operation } = request;
    const created = argsOf(request, CREATE);
    const claim = argsOf(request, OPEN)?.claim;
    const { route, stateid } = this.current;
    if (ABSOLUTE.has(operation)) this.current = { route: [request] };
    else if (operation === SAVEFH) this.saved = this.current;
    else if (operation === RESTOREFH) this.current = this.saved;
    else if (operation === GETFH) this.current = { route: [PUTFH(result as FileHandle)], stateid };
    else if (created) this.current = { route: [...route, LOOKUP(created.name)] };
    else if (claim) {
      this.current = {
        route: 'name' in claim ? [...route, LOOKUP(claim.name)] : route,
        stateid: (result as { stateid: Stateid } | undefined)?.stateid,
      };
    } else if (operation.setsFileHandle) this.current = { route: [...route, request] };
    else if (YIELD_STATEID.has(operation)) this.current = { route, stateid: result as Stateid | undefined };
  }
}

/** A copy of an operation's arguments, with the current stateid spelled out. */
function withStateid(value: unknown, stateid: Stateid): unknown {
  if (typeof value !== 'object' || value === null || value.constructor !== Object) return value;
  const { seqid, other } = value as Partial<Stateid>;
  if (seqid === CURRENT_STATEID.seqid && other === CURRENT_STATEID.other) return stateid;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, withStateid(item, stateid)]));
}

export function changesAnything(requests: readonly Request[], end: number = requests.length): boolean {
  for (let index = 0; index < end; index++) {
    const { operation, args } = requests[index] as Request;
    if (operation.changes(args)) return true;
  }
  return false;
}

export class Progress {
  /** The results of the first requests, which are not sent again. */
  readonly results: unknown[] = [];
  private readonly skipped = new Set<number>();
  /** How many requests `remainder` put in front, to get back to the file handles. */
  leadIn = 0;
  requests: readonly Request[];

  constructor(requests: readonly Request[]) {
    this.requests = requests;
  }

  get finished(): boolean {
    return this.results.length === this.requests.length;
  }

  /** Skips the optional requests that come next. */
  skipOptional(): void {
    while (this.requests[this.results.length]?.optional) {
      this.skipped.add(this.results.length);
      this.results.push(undefined);
    }
  }

  /** What is left to send. `fresh` brings newer arguments, and counts only if it has the same shape. */
  remainder(fresh: readonly Request[]): Request[] {
    const sameShape =
      fresh.length === this.requests.length &&
      fresh.every((request, index) => request.operation === this.requests[index]?.operation);
    if (sameShape) this.requests = fresh;

    const position = new Position();
    this.results.forEach((result, index) => {
      if (!this.skipped.has(index)) position.pass(this.requests[index] as Request, result);
    });
    const rest = this.requests.slice(this.results.length);
    const { current, saved } = position;
    const leadIn = saved.route.length > 0 ? [...saved.route, SAVEFH()] : [];
    if (current !== saved && !ABSOLUTE.has((rest[0] as Request).operation)) leadIn.push(...current.route);
    this.leadIn = leadIn.length;

    return leadIn.concat(
      rest.map((request) => {
        const { stateid } = position.current;
        position.pass(request, undefined);
        return stateid ? { ...request, args: withStateid(request.args, stateid) } : request;
      }),
    );
  }
}

/** Notes the results of an attempt's first requests, which are then not sent again. */
export function keep(
  sender: { readonly requests: readonly Request[]; progress: Progress | undefined },
  results: readonly unknown[],
): Progress {
  sender.progress ??= new Progress(sender.requests);
  sender.progress.results.push(...results.slice(sender.progress.leadIn));
  return sender.progress;
}
