// The client of a server that a referral led to. It outlives its connection: file handles stay good while the
// server is dropped, so a process that still stands in one of its directories only has to connect again.
import { type Clock, sleep } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { RemedyError } from '../../base/errors.ts';
import { type Log, messageOf } from '../../base/log.ts';
import type { Request } from '../../protocol/operation.ts';
import type { MinorVersion } from '../../protocol/types.ts';
import { backOff } from '../back-off.ts';
import type { Client } from '../client.ts';
import {
  CallTimeout,
  type CompoundSender,
  type KnownFiles,
  type Limits,
  type Send,
  type StateListener,
  type TrySend,
} from '../compound-sender.ts';

export interface ReferredOptions {
  readonly name: string;
  readonly clock: Clock;
  readonly log: Log;
  /** Answers for the server's traits until it has been connected. */
  readonly standIn: CompoundSender;
  /** For a soft mount: when to give up on a connection, and with which error. */
  readonly soft: { readonly after: number; readonly code: 'EIO' | 'ETIMEDOUT' } | undefined;
  /** Tries once. */
  connect(): Promise<Client>;
}

export class ReferredClient implements CompoundSender {
  readonly machine: Credential;
  /** When a call last ended. */
  usedAt = 0;
  private readonly options: ReferredOptions;
  private current: Client | undefined = undefined;
  private last: CompoundSender;
  private connecting: Promise<Client> | undefined = undefined;
  private listening: [StateListener, KnownFiles | undefined] | undefined = undefined;
  /** A server has one record in the journal, so the last connection ends before the next begins. */
  private closing: Promise<void> = Promise.resolve();
  private users = 0;
  /** Calls that wait for a connection. */
  private stalled = 0;

  constructor(options: ReferredOptions) {
    this.options = options;
    this.last = options.standIn;
    this.machine = options.standIn.machine;
  }

  get connected(): boolean {
    return this.current !== undefined;
  }

  get inUse(): boolean {
    return this.users > 0 || this.connecting !== undefined;
  }

  /** Tries once. */
  async connect(): Promise<Client> {
    if (this.current) return this.current;
    this.connecting ??= this.closing
      .then(() => this.options.connect())
      .then((client) => this.adopt(client))
      .finally(() => {
        this.connecting = undefined;
      });
    return this.connecting;
  }

  adopt(client: Client): Client {
    if (this.listening) client.listen(...this.listening);
    this.current = this.last = client;
    return client;
  }

  /** Only while it is not `inUse`, and holds no state. The next call connects again, under a new client ID. */
  async disconnect(): Promise<void> {
    const { current } = this;
    if (!current) return;
    this.current = undefined;
    this.listening?.[0].stateVoid(false);
    this.closing = current.close();
    await this.closing;
  }

  /** It is `inUse` until `work` has ended. */
  async using<T>(work: () => Promise<T>): Promise<T> {
    this.users++;
    try {
      return await work();
    } finally {
      this.users--;
      this.usedAt = this.options.clock.now();
    }
  }

  readonly send: Send = (credential, requests, options) =>
    this.through((client) => client.send(credential, requests, options));

  readonly trySend: TrySend = (credential, requests, options) =>
    this.through((client) => client.trySend(credential, requests, options)).catch((error: unknown) => ({
      ok: false,
      error,
      results: [] as never,
    }));

  async defer(credential: Credential, requests: () => readonly Request[]): Promise<boolean> {
    const { current } = this;
    return current ? this.using(() => current.defer(credential, requests)) : true;
  }

  together(send: () => void): void {
    if (this.current) this.current.together(send);
    else send();
  }

  flushDeferred(): void {
    this.current?.flushDeferred();
  }

  listen(listener: StateListener, files?: KnownFiles): void {
    this.listening = [listener, files];
    this.current?.listen(listener, files);
  }

  get spareSlots(): number {
    return this.current?.spareSlots ?? 0;
  }

  get hasBackchannel(): boolean {
    return this.current?.hasBackchannel ?? false;
  }

  get leaseValid(): boolean {
    return this.current?.leaseValid ?? false;
  }

  get responding(): boolean {
    return this.current?.responding ?? this.stalled === 0;
  }

  get clientid(): bigint {
    return this.last.clientid;
  }

  get minorVersion(): MinorVersion {
    return this.last.minorVersion;
  }

  get limits(): Limits {
    return this.last.limits;
  }

  get dataMayFollow(): boolean {
    return this.last.dataMayFollow;
  }

  get readsAligned(): boolean {
    return this.current?.readsAligned ?? false;
  }

  get knowsDrafts(): boolean {
    return this.last !== this.options.standIn && this.last.knowsDrafts;
  }

  get bindsStateids(): boolean {
    return this.last.bindsStateids;
  }

  get releasesNeedTicket(): boolean {
    return this.last.releasesNeedTicket;
  }

  get hasPersistentSession(): boolean {
    return this.last.hasPersistentSession;
  }

  private through<T>(call: (client: Client) => Promise<T>): Promise<T> {
    return this.using(() => (this.current ? call(this.current) : this.reconnect().then(call)));
  }

  /** Waits for the server as any call does: for ever, or on a soft mount for a while. */
  private async reconnect(): Promise<Client> {
    const { name, clock, log, soft } = this.options;
    const deadline = clock.now() + (soft?.after ?? Infinity);
    this.stalled++;
    try {
      for (let failures = 0; ; failures++) {
        try {
          return await this.connect();
        } catch (error) {
          if (failures === 0 && this.stalled === 1)
            log.warning(`cannot connect to ${name} again: ${messageOf(error)}`);
          if (!(error instanceof RemedyError && error.transient)) throw error;
          if (soft && clock.now() >= deadline) throw new CallTimeout(soft.code, error.message);
        }
        await sleep(clock, Math.min(backOff(failures), deadline - clock.now()));
      }
    } finally {
      this.stalled--;
    }
  }
}
