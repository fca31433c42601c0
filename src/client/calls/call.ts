import type { Credential } from '../../base/credential.ts';
import type { Description, Request } from '../../protocol/operation.ts';
import { isDraft } from '../../protocol/operations/drafts.ts';
import type { Flavor } from '../../rpc/auth/flavor.ts';
import type { KnownFiles, SendOptions } from '../compound-sender.ts';
import type { FlavorSearch, Negotiation } from '../security/negotiation.ts';
import type { TicketLapses } from '../security/ticket-lapse.ts';
import type { Session } from '../session/session.ts';
import { fitted } from './fitting.ts';
import type { Progress } from './progress.ts';

export interface CallOptions extends SendOptions {
  /**
   * For recovery's own calls. They bypass the queue, are never given up on, and are interrupted when
   * this session ends.
   */
  readonly within?: Session;
  /** The call is there only to carry deferred requests. */
  readonly carrier?: boolean;
  /** Hears each failed reply before it is retried, so that a batch can regroup. */
  readonly onFailedReply?: (results: unknown[]) => void;
}

export interface CallSecurity {
  readonly negotiation: Negotiation;
  /** Without it, a call that has no ticket just fails. */
  readonly lapses?: TicketLapses;
}

export type Source = readonly Request[] | (() => readonly Request[]);

const NO_OPTIONS: CallOptions = {};

/** One `send`, through all its attempts. */
export class Call {
  readonly source: Source;
  readonly options: CallOptions;
  /** Absent for the session's own calls, which go under their credential as it is. */
  security: CallSecurity | undefined;
  private readonly onSuccess: (results: unknown[]) => void;
  private readonly onFailure: (error: unknown, reached: unknown[]) => void;
  user: Credential;
  files: KnownFiles | undefined = undefined;
  /** These four are of the latest attempt. `requests` are `asked` as fitted, and the credential is `user` under `flavor`. */
  asked: readonly Request[] = [];
  requests: readonly Request[] = [];
  flavor: Flavor | undefined = undefined;
  credential: Credential;
  /** The results before the latest operation that failed. */
  reached: unknown[] = [];
  search: FlavorSearch | undefined = undefined;
  /** When it last began to wait for a slot. */
  waitingSince = 0;
  /** Present once some of its requests must not be sent again. */
  progress: Progress | undefined = undefined;
  delays = 0;
  /** Attempts that came to nothing for a reason that should not last. */
  retries = 0;
  /** The server has said that the reply is too long to cache. */
  uncacheable = false;
  /** It takes no deferred requests along. */
  alone = false;

  constructor(
    user: Credential,
    source: Source,
    options: CallOptions | undefined,
    security: CallSecurity | undefined,
    onSuccess: (results: unknown[]) => void,
    onFailure: (error: unknown, reached: unknown[]) => void,
  ) {
    this.user = this.credential = user;
    this.source = source;
    this.options = options ?? NO_OPTIONS;
    this.security = security;
    this.onSuccess = onSuccess;
    this.onFailure = onFailure;
  }

  /** Settles the requests and the credential of a fresh attempt. The caller's function may throw. */
  prepare(): readonly Request[] {
    const { source, security, files } = this;
    this.asked = typeof source === 'function' ? source() : source;
    this.requests = files ? fitted(this.asked, files) : this.asked;
    if (security) {
      if (!this.search) this.flavor = security.negotiation.flavorOf(this.requests);
      this.credential = security.negotiation.credentialFor(this.user, this.flavor);
    }
    return this.requests;
  }

  resolve(results: unknown[]): void {
    const { security, flavor } = this;
    if (flavor) security?.negotiation.remember(flavor, this.requests, results, this.search !== undefined);
    security?.lapses?.waiting.delete(this);
    this.onSuccess(results);
  }

  reject(error: unknown): void {
    this.security?.lapses?.waiting.delete(this);
    this.onFailure(error, this.reached);
  }

  /** The draft operation that it probes for. */
  get probed(): Description | undefined {
    const operation = this.options.probe ? this.requests.at(-1)?.operation : undefined;
    return operation && isDraft(operation) ? operation : undefined;
  }

  get isBackground(): boolean {
    return this.options.priority === 'bulk' || this.options.priority === 'idle';
  }
}
