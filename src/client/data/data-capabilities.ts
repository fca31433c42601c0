// Which of the optional operations on file data one file system has. It is learnt once for each client ID.
import type { Credential } from '../../base/credential.ts';
import { hasErrno } from '../../base/errors.ts';
import type { Description, Request } from '../../protocol/operation.ts';
import {
  ALLOCATE,
  CLONE,
  COPY,
  DEALLOCATE,
  IO_ADVISE,
  SEEK,
  Stable,
  WRITE_SAME,
} from '../../protocol/operations/data.ts';
import {
  INITIALIZE,
  IO_ADVICE,
  isDraft,
  READ_WITH_ADVICE,
  WRITE_WITH_ADVICE,
} from '../../protocol/operations/drafts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { ANONYMOUS_STATEID, type FileHandle, MAX_UINT64, type Stateid } from '../../protocol/types.ts';
import { RpcError } from '../../rpc/channel.ts';
import type { CompoundSender, StripeOf } from '../compound-sender.ts';
import type { Support } from '../reports/status.ts';
import { isRefusal } from '../session/calibration.ts';
import { ProbeBarred } from '../session/draft-probes.ts';

/** A file, and whose rights and state its I/O uses. */
export interface IoTarget {
  readonly fileHandle: FileHandle;
  readonly credential: Credential;
  /** Asked before each attempt. Throws if the I/O must not happen, as under a lost lock. The range picks the lock. */
  stateid(writing: boolean, offset?: bigint, length?: number): Stateid;
  /** On a pNFS data server, which refuses the others' stripes: an offset that it has. */
  readonly ownOffset?: bigint;
  readonly stripeOf?: StripeOf;
}

/** A probe may fail for a reason that passes, but must not go before every read for ever. */
const MOST_FAILED_PROBES = 3;

type StartOfFile = (writing: boolean) => { stateid: Stateid; offset: bigint };

const NO_BLOCKS = {
  blockSize: 1n,
  blockCount: 0n,
  reloffPattern: 0n,
  reloffBlocknum: MAX_UINT64,
  pattern: Buffer.alloc(0),
};
const WHOLE_COPY = {
  sourceStateid: ANONYMOUS_STATEID,
  targetStateid: ANONYMOUS_STATEID,
  sourceOffset: 0n,
  targetOffset: 0n,
  count: 0n,
};

/** Requests that change nothing. COPY and CLONE cannot, since they come with no saved file handle. */
const PROBES = new Map<Description, (at: StartOfFile) => Request>([
  [IO_ADVICE, (at) => IO_ADVICE({ ...at(false), flags: [], count: 0n })],
  [IO_ADVISE, () => IO_ADVISE({ stateid: ANONYMOUS_STATEID, offset: 0n, count: 0n, hints: [0] })],
  [READ_WITH_ADVICE, (at) => READ_WITH_ADVICE({ ...at(false), flags: [], count: 0n })],
  [
    WRITE_WITH_ADVICE,
    (at) => WRITE_WITH_ADVICE({ ...at(true), stable: Stable.UNSTABLE, flags: [], data: [] }),
  ],
  [INITIALIZE, (at) => INITIALIZE({ ...at(true), ...NO_BLOCKS })],
  [WRITE_SAME, (at) => WRITE_SAME({ ...at(true), stable: Stable.UNSTABLE, blockNum: 0, ...NO_BLOCKS })],
  [ALLOCATE, (at) => ALLOCATE({ ...at(true), length: 0n })],
  [DEALLOCATE, (at) => DEALLOCATE({ ...at(true), length: 0n })],
  [SEEK, (at) => SEEK({ ...at(false), what: 0 })],
  [CLONE, () => CLONE(WHOLE_COPY)],
  [COPY, () => COPY({ ...WHOLE_COPY, consecutive: true, synchronous: true, sourceServers: [] })],
]);

/** What stands in for each operation, best first. A text is what needs nothing optional. */
const FALLBACKS = new Map<Description, readonly (Description | string)[]>([
  [IO_ADVICE, [IO_ADVISE, 'the local cache alone']],
  [READ_WITH_ADVICE, ['READ']],
  [WRITE_WITH_ADVICE, ['WRITE']],
  [INITIALIZE, [DEALLOCATE, WRITE_SAME, 'WRITE']],
  [CLONE, [COPY, 'READ and WRITE']],
  [COPY, ['READ and WRITE']],
]);

/** Refusals that only a server which has decoded the operation and set about it would give. */
const UNDERSTOOD = [Status.ISDIR, Status.WRONG_TYPE, Status.INVAL, Status.NXIO];

function meansLacking(error: unknown): boolean {
  if (error instanceof RpcError) return error.refusal === 'GARBAGE_ARGS';
  return error instanceof ProbeBarred || hasStatus(error, Status.NOTSUPP, Status.OP_ILLEGAL, Status.BADXDR);
}

export class DataCapabilities {
  private readonly client: CompoundSender;
  private readonly extensions: boolean;
  private readonly learnt = new Map<Description, boolean>();
  private readonly probing = new Map<Description, Promise<void>>();
  /** Drafts' operations that a directory refused as it should. Only a success on a file lets data go by them. */
  private readonly likely = new Set<Description>();
  private readonly failures = new Map<Description, number>();
  private clientid: bigint | undefined = undefined;

  constructor(client: CompoundSender, extensions: boolean) {
    this.client = client;
    this.extensions = extensions;
  }

  /** `undefined` while it is not known. */
  known(operation: Description): boolean | undefined {
    if (isDraft(operation) ? !this.extensions : this.client.minorVersion < 2) return false;
    return this.facts().get(operation);
  }

  /** For operations whose first use would be costly to repeat. Never rejects; in doubt it says no. */
  async has(operation: Description, target: IoTarget, on: 'file' | 'directory' = 'file'): Promise<boolean> {
    if (this.known(operation) === undefined) {
      const probe =
        this.probing.get(operation) ??
        this.probe(operation, target, on).finally(() => this.probing.delete(operation));
      this.probing.set(operation, probe);
      await probe;
    }
    return this.known(operation) === true;
  }

  /** Whether a draft's operation is safe to send. Only a server that has shown no sign of the drafts needs a probe. */
  mayTry(operation: Description, target: IoTarget): boolean | Promise<boolean> {
    return this.known(operation) ?? (this.client.knowsDrafts || this.has(operation, target));
  }

  /** Runs a call that needs `operation`. Yields `undefined` if the server lacks that. */
  async using<T>(operation: Description, call: () => Promise<T>): Promise<T | undefined> {
    if (this.known(operation) === false) return undefined;
    try {
      const result = await call();
      if (this.known(operation) === undefined) this.facts().set(operation, true);
      return result;
    } catch (error) {
      if (!meansLacking(error)) throw error;
      this.rule(operation, false);
      return undefined;
    }
  }

  /** For a server that has an operation, but not in a form that is of use. */
  rule(operation: Description, usable: boolean): void {
    this.facts().set(operation, usable);
  }

  /** Asks about all that is still unknown. On a directory, no server can act on any of the probes. */
  async survey(directory: FileHandle): Promise<void> {
    const target = {
      fileHandle: directory,
      credential: this.client.machine,
      stateid: (): Stateid => ANONYMOUS_STATEID,
    };
    const open = [...PROBES.keys()].filter((operation) => this.supportOf(operation).kind === 'untried');
    await Promise.all(open.map((operation) => this.has(operation, target, 'directory')));
  }

  /** By the operation's name. */
  report(): Record<string, Support> {
    return Object.fromEntries(
      [...PROBES.keys()].map((operation) => [operation.opName, this.supportOf(operation)]),
    );
  }

  private supportOf(operation: Description): Support {
    const known = this.known(operation);
    if (known !== false) return { kind: known || this.likely.has(operation) ? 'native' : 'untried' };
    const usable = (FALLBACKS.get(operation) ?? [])
      .filter((each) => typeof each === 'string' || this.known(each) !== false)
      .map((each) => (typeof each === 'string' ? each : each.opName));
    if (usable.length === 0) return { kind: 'absent' };
    // Which of INITIALIZE's fallbacks serves depends on the pattern.
    return { kind: 'fallback', to: usable.slice(0, operation === INITIALIZE ? undefined : 1).join(' or ') };
  }

  private async probe(operation: Description, target: IoTarget, on: 'file' | 'directory'): Promise<void> {
    const request = PROBES.get(operation) as (at: StartOfFile) => Request;
    const at: StartOfFile = (writing) => ({
      stateid: target.stateid(writing),
      offset: target.ownOffset ?? 0n,
    });
    try {
      await this.using(operation, () =>
        this.client.send(target.credential, () => [PUTFH(target.fileHandle), request(at)], { probe: true }),
      );
    } catch (error) {
      const understood = hasStatus(error, ...UNDERSTOOD);
      if (!isDraft(operation)) {
        if (understood) this.rule(operation, true);
      } else if (on === 'directory') {
        if (hasStatus(error, Status.ISDIR, Status.WRONG_TYPE)) this.likely.add(operation);
      } else if (isRefusal(error) || hasErrno(error, 'ETIMEDOUT')) this.probeFailed(operation);
    }
  }

  private probeFailed(operation: Description): void {
    const failures = (this.failures.get(operation) ?? 0) + 1;
    this.failures.set(operation, failures);
    if (failures >= MOST_FAILED_PROBES) this.rule(operation, false);
  }

  /** A new client ID may be with another server, or another release of it. */
  private facts(): Map<Description, boolean> {
    if (this.clientid !== this.client.clientid)
      for (const memory of [this.learnt, this.likely, this.failures]) memory.clear();
    this.clientid = this.client.clientid;
    return this.learnt;
  }
}
