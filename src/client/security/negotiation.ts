// Picks each COMPOUND's flavour, and finds another when the server answers WRONGSEC. A flavour that
// was found for an export below the root holds for that export's handles only, so it never weakens
// the rest of the mount.
import { LRUCache } from 'lru-cache';
import type { Credential } from '../../base/credential.ts';
import { RemedyError } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { Request, ResultOf, Results } from '../../protocol/operation.ts';
import { GETATTR, GETFH, PUTFH, READDIR, type Secinfo } from '../../protocol/operations/names.ts';
import { hasStatus, NfsError, Status } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { type Flavor, isKerberos, withFlavor } from '../../rpc/auth/flavor.ts';
import { TicketError } from '../../rpc/gss/mechanism.ts';
import type { Send, SendOptions } from '../compound-sender.ts';
import { flavorsOf, is, secinfoQuery } from './secinfo.ts';

/** A handle that has dropped out costs one more negotiation. */
const REMEMBERED_HANDLES = 65536;

type Requests = readonly Request[] | (() => readonly Request[]);

/** What was sent last, and how many of its requests succeeded if one failed. */
interface Attempt {
  requests: readonly Request[];
  succeeded: number;
}

/** Thrown out of a COMPOUND's function, before anything is sent, when its handle has another flavour. */
class Reroute extends Error {
  readonly flavor: Flavor;

  constructor(flavor: Flavor) {
    super(`the file needs sec=${flavor}`);
    this.flavor = flavor;
  }
}

export function noCommonFlavor(offered: readonly Flavor[], allowed: readonly Flavor[]): RemedyError {
  const others = offered.filter((flavor) => !allowed.includes(flavor));
  if (others.length > 0) {
    const cause = `the export allows only sec=${offered.join(':')}`;
    return new RemedyError('EACCES', cause, `mount with sec=${others[0]}, or without sec=`);
  }
  return new RemedyError(
    'EACCES',
    `the export refuses sec=${allowed.join(':')} on this connection`,
    'check its sec= and xprtsec= on the server, and mount with the same',
  );
}

export class Negotiation {
  /** That of the mount's root. */
  flavor: Flavor;
  private readonly allowed: readonly Flavor[];
  /** What a credential without a flavour is sent under. */
  private readonly leaseFlavor: Flavor;
  private exceptions: LRUCache<FileHandle, Flavor> | undefined = undefined;
  private metKerberos = false;

  constructor(allowed: readonly Flavor[], leaseFlavor: Flavor, flavor: Flavor) {
    this.allowed = allowed;
    this.leaseFlavor = leaseFlavor;
    this.flavor = flavor;
  }

  /** Whether rights go by ticket anywhere on the mount. */
  get kerberos(): boolean {
    return this.metKerberos || isKerberos(this.flavor);
  }

  /** Whether every handle has the root's flavour. */
  get uniform(): boolean {
    return this.exceptions === undefined;
  }

  credentialFor(credential: Credential, flavor: Flavor = this.flavor): Credential {
    return flavor === this.leaseFlavor ? credential : withFlavor(credential, flavor);
  }

  around(send: Send): Send {
    return <const T extends readonly Request[]>(
      who: Credential,
      requests: T | (() => T),
      options?: SendOptions<T>,
    ) => this.run(send, who, requests, options as SendOptions) as Promise<Results<T>>;
  }

  private async run(
    send: Send,
    who: Credential,
    requests: Requests,
    options?: SendOptions,
  ): Promise<unknown[]> {
    const attempt: Attempt = { requests: [], succeeded: 0 };
    // Field by field: after a spread, V8 makes a new hidden class each time, which slows all that reads it.
    const watched: Record<keyof SendOptions, unknown> & SendOptions = {
      priority: options?.priority,
      sink: options?.sink,
      resultsLimit: options?.resultsLimit,
      mayHaveRun: options?.mayHaveRun,
      late: options?.late,
      // A list goes down as a function too, but must still be treated as a list.
      fixedStateids: options?.fixedStateids ?? typeof requests !== 'function',
      partial(results: readonly unknown[]): void {
        attempt.succeeded = results.length;
        options?.partial?.(results);
      },
    };
    let flavor = this.flavor;
    let tried: Flavor[] | undefined;
    let offered: readonly Flavor[] = this.allowed;
    let ticketError: TicketError | undefined;
    const build = (): readonly Request[] => {
      attempt.requests = typeof requests === 'function' ? requests() : requests;
      attempt.succeeded = 0;
      const known = tried ? flavor : this.flavorOf(attempt.requests);
      if (known !== flavor) throw new Reroute(known);
      return attempt.requests;
    };
    for (;;) {
      try {
        const results = await send(this.credentialFor(who, flavor), build, watched);
        if (tried || flavor !== this.flavor)
          this.remember(flavor, attempt.requests, results, tried !== undefined);
        return results;
      } catch (error) {
        if (error instanceof Reroute) {
          flavor = error.flavor;
          continue;
        }
        if (tried && error instanceof TicketError) ticketError ??= error;
        else if (!hasStatus(error, Status.WRONGSEC) || hasChanged(attempt)) throw error;
        else offered = (await this.ask(send, this.credentialFor(who, flavor), attempt)) ?? this.allowed;
        tried = [...(tried ?? []), flavor];
        const next = offered.find(
          (candidate) => this.allowed.includes(candidate) && !tried?.includes(candidate),
        );
        if (!next) throw ticketError ?? noCommonFlavor(offered, this.allowed);
        flavor = next;
      }
    }
  }

  /** `undefined` if the server will not say; then the flavours are tried in turn (section 2.6.3.1). */
  private async ask(send: Send, who: Credential, attempt: Attempt): Promise<Flavor[] | undefined> {
    const query = secinfoQuery(attempt.requests, attempt.succeeded);
    try {
      return query && flavorsOf((await send(who, query)).at(-1) as readonly Secinfo[]);
    } catch (error) {
      if (error instanceof NfsError) return undefined;
      throw error;
    }
  }

  private flavorOf(requests: readonly Request[]): Flavor {
    if (!this.exceptions || !is(requests[0], PUTFH)) return this.flavor;
    return this.exceptions.get(requests[0]?.args as FileHandle) ?? this.flavor;
  }

  /** Notes the handles that a COMPOUND yielded, and the one it negotiated for if it never left that. */
  private remember(
    flavor: Flavor,
    requests: readonly Request[],
    results: unknown[],
    negotiated: boolean,
  ): void {
    const note = (handle: FileHandle | undefined): void => {
      if (handle === undefined) return;
      if (flavor === this.flavor) this.exceptions?.delete(handle);
      else this.exceptionTable().set(handle, flavor);
    };
    this.metKerberos ||= isKerberos(flavor);
    const moves = requests.filter(({ operation }) => operation.setsFileHandle).length;
    if (negotiated && moves === 1 && is(requests[0], PUTFH)) note(requests[0]?.args as FileHandle);
    requests.forEach((request, index) => {
      const result = results[index];
      if (result === undefined) return;
      if (is(request, GETFH)) note(result as FileHandle);
      if (is(request, GETATTR)) note((result as Attributes).filehandle);
      if (!is(request, READDIR)) return;
      for (const { attributes } of (result as ResultOf<typeof READDIR>).entries) note(attributes.filehandle);
    });
  }

  private exceptionTable(): LRUCache<FileHandle, Flavor> {
    this.exceptions ??= new LRUCache({ max: REMEMBERED_HANDLES });
    return this.exceptions;
  }
}

/** Then the COMPOUND cannot be sent again. */
function hasChanged({ requests, succeeded }: Attempt): boolean {
  return requests.slice(0, succeeded).some(({ operation, args }) => operation.changes(args));
}
