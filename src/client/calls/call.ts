import type { Credential } from '../../base/credential.ts';
import type { Request } from '../../protocol/operation.ts';
import type { SendOptions } from '../compound-sender.ts';
import type { Session } from '../session/session.ts';
import type { Progress } from './progress.ts';

export interface CallOptions extends SendOptions {
  /**
   * For recovery's own calls. They pass the others, are never given up on, and are interrupted when
   * this session ends.
   */
  readonly within?: Session;
  /** The call is there only to carry deferred requests. */
  readonly ferry?: boolean;
}

/** One `send`, through all its attempts. */
export class Call {
  readonly credential: Credential;
  readonly source: readonly Request[] | (() => readonly Request[]);
  readonly options: CallOptions;
  readonly resolve: (results: unknown[]) => void;
  readonly reject: (error: unknown) => void;
  /** When it last began to wait for a slot. */
  waitingSince = 0;
  /** Present once some of its requests must not be sent again. */
  progress: Progress | undefined = undefined;
  delays = 0;
  /** Attempts that came to nothing for a reason that should not last. */
  setbacks = 0;
  /** The server has said that the reply is too long to cache. */
  uncacheable = false;
  /** It takes no deferred requests along. */
  alone = false;

  constructor(
    credential: Credential,
    source: readonly Request[] | (() => readonly Request[]),
    options: CallOptions,
    resolve: (results: unknown[]) => void,
    reject: (error: unknown) => void,
  ) {
    this.credential = credential;
    this.source = source;
    this.options = options;
    this.resolve = resolve;
    this.reject = reject;
  }

  get isBackground(): boolean {
    return this.options.priority === 'bulk' || this.options.priority === 'idle';
  }
}
