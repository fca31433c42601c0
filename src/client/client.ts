// One mount's client ID and session, behind CompoundSender. The parts are put together in assembly.ts.
import { bufferOf, printable } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import { ErrnoError, RemedyError } from '../base/errors.ts';
import { messageOf } from '../base/log.ts';
import { withResolvers } from '../base/with-resolvers.ts';
import type { Request } from '../protocol/operation.ts';
import { ExchangeFlag, SessionFlag } from '../protocol/operations/session.ts';
import { DELEGRETURN } from '../protocol/operations/state.ts';
import { hasBit, MAX_UINT64, type MinorVersion } from '../protocol/types.ts';
import { ConnectionLost } from '../rpc/channel.ts';
import { Assembly, type AssemblyOptions } from './assembly.ts';
import { Call, type CallSecurity, type Source } from './calls/call.ts';
import { dataMayFollow } from './calls/merging.ts';
import type {
  CompoundSender,
  KnownFiles,
  Limits,
  Send,
  SendOptions,
  StateListener,
  TrySend,
} from './compound-sender.ts';
import { mountFailure } from './mount-failure.ts';
import type { ClientOwner, Tuning } from './options.ts';
import type { ClientStats, ReplyListener, Statistics } from './reports/statistics.ts';
import type { ClientStatus, ServerStatus, Support } from './reports/status.ts';
import type { Identity } from './session/handshake.ts';
import type { Session } from './session/session.ts';
import { CALLBACKS_DOWN, STATE_REVOKED } from './session/status-flags.ts';

/** A server that owes a reply for this many milliseconds is not `responding`. */
const UNUSUAL_WAIT = 1000;

function supportOf(has: boolean | undefined, fallback: string): Support {
  if (has === undefined) return { kind: 'untried' };
  return has ? { kind: 'native' } : { kind: 'fallback', to: fallback };
}

function checkTag(tag: bigint): void {
  if (tag >= 0n && tag <= MAX_UINT64) return;
  throw new RemedyError('EINVAL', `the tag cannot be ${tag}`, `choose from 0 to ${MAX_UINT64}`);
}

/** The clients of the mount's other servers, which live no longer than that of the first. */
export interface Companions {
  readonly responding: boolean;
  status(): ServerStatus[];
  setTag(tag: bigint): Promise<void>;
  end(how: 'close' | 'abort', patience: number): Promise<void>;
}

export class Client implements CompoundSender {
  readonly machine: Credential;
  companions: Companions | undefined = undefined;
  private readonly over = withResolvers<void>();
  private stopWaiting: (() => void) | undefined = undefined;
  private readonly parts: Assembly;
  private readonly server: string;
  private ending: Promise<void> | undefined = undefined;

  private constructor(options: AssemblyOptions) {
    if (options.tag !== undefined) checkTag(options.tag);
    this.parts = new Assembly(options);
    this.machine = this.parts.settings.machine;
    this.server = options.paths[0]?.name ?? '';
  }

  /** Tries once. Rejects with a RemedyError, and then leaves nothing running. */
  static async connect(options: AssemblyOptions): Promise<Client> {
    const client = new Client(options);
    try {
      await client.start(options.signal);
      return client;
    } catch (error) {
      await client.abort(client.parts.paths.anyUp && client.responding ? undefined : 0);
      throw mountFailure(client.server, error);
    }
  }

  /** Goes on under the client ID of another process, which `restore` puts in place. It waits for no server. */
  static resume(options: AssemblyOptions, restore: (parts: Assembly) => void): Client {
    const client = new Client(options);
    restore(client.parts);
    client.parts.paths.openAll();
    client.parts.watchdog.start();
    return client;
  }

  /** For the mount's journal. */
  expose(follow: (parts: Assembly) => void): void {
    follow(this.parts);
  }

  readonly send: Send = (credential, requests, options) => {
    this.parts.loneReleases.hurry(credential);
    return this.parts.send(credential, requests, options);
  };

  readonly trySend = ((credential: Credential, source: Source, options?: SendOptions) =>
    new Promise<unknown>((resolve) => {
      const { loneReleases, dispatcher, security } = this.parts;
      const succeed = (results: unknown[]): void => resolve({ ok: true, results });
      const fail = (error: unknown, results: unknown[]): void => resolve({ ok: false, error, results });
      loneReleases.hurry(credential);
      dispatcher.submit(new Call(credential, source, options, security, succeed, fail));
    })) as TrySend;

  together(send: () => void): void {
    this.parts.dispatcher.together(send, () => this.parts.handshake.identity);
  }

  get spareSlots(): number {
    return this.parts.dispatcher.spareSlots;
  }

  get clientid(): bigint {
    return (this.parts.handshake.identity as Identity).clientid;
  }

  /** What the server said of itself. */
  get identity(): Identity {
    return this.parts.handshake.identity as Identity;
  }

  get owner(): ClientOwner {
    return this.parts.handshake.owner;
  }

  get sessionId(): string {
    return this.session.id;
  }

  get leaseSeconds(): number {
    return this.parts.lease.milliseconds / 1000;
  }

  get tag(): bigint | undefined {
    return this.parts.options.tag;
  }

  get statistics(): Statistics {
    return this.parts.statistics;
  }

  /** Resolves when a `close` or an `abort` is over. */
  get ended(): Promise<void> {
    return this.over.promise;
  }

  get minorVersion(): MinorVersion {
    return this.parts.handshake.minorVersion;
  }

  get limits(): Limits {
    return this.session.limits;
  }

  get dataMayFollow(): boolean {
    return dataMayFollow(this.parts.handshake.identity);
  }

  get readsAligned(): boolean {
    return this.session.onSmallPages;
  }

  get hasBackchannel(): boolean {
    return this.session.callbackLink?.open === true && !(this.parts.flags.current & CALLBACKS_DOWN);
  }

  get hasPersistentSession(): boolean {
    return (this.session.terms.flags & SessionFlag.PERSIST) !== 0;
  }

  get releasesNeedTicket(): boolean {
    return this.parts.security?.negotiation.kerberos === true && !this.machineMay(DELEGRETURN.code);
  }

  get knowsDrafts(): boolean {
    const { sessionCtl, workflowTag } = this.parts.capabilities;
    return sessionCtl === true || workflowTag === true;
  }

  get bindsStateids(): boolean {
    return ((this.parts.handshake.identity as Identity).flags & ExchangeFlag.BIND_PRINC_STATEID) !== 0;
  }

  get leaseValid(): boolean {
    const { lease, recovery, settings, flags } = this.parts;
    return lease.holds(settings.clock.now()) && !recovery.stateInDoubt && !(flags.current & STATE_REVOKED);
  }

  /** A killed writer must not wait in its last `close` for a ticket, any more than for a server. */
  get responding(): boolean {
    return (
      this.answering && !this.parts.security?.lapses?.waiting.size && this.companions?.responding !== false
    );
  }

  /** Whether a call is held up by this server. */
  get keepsWaiting(): boolean {
    const { session, waiting } = this.parts.dispatcher;
    return !this.ending && !this.responding && (waiting > 0 || (session?.slots.busy ?? 0) > 0);
  }

  private get answering(): boolean {
    const { paths, settings } = this.parts;
    return paths.anyUp && paths.silence(settings.clock.now()) < Math.min(UNUSUAL_WAIT, settings.timeout);
  }

  private get session(): Session {
    return this.parts.dispatcher.session as Session;
  }

  /** A piggyback can neither negotiate a flavour nor use the machine's key, so one that may need to goes alone. */
  defer(credential: Credential, requests: () => readonly Request[]): Promise<boolean> {
    const { security, deferred, loneReleases } = this.parts;
    if (!security) return deferred.add(credential, requests);
    const { negotiation, lapses } = security;
    const alone = (): Promise<boolean> => loneReleases.add(credential, requests);
    if (!negotiation.uniform || (negotiation.kerberos && !lapses?.outlastsDeferral(credential)))
      return alone();
    return deferred.add(negotiation.credentialFor(credential), requests, alone);
  }

  flushDeferred(): void {
    this.parts.deferred.flush();
    this.parts.loneReleases.hurry();
  }

  /** Holds for the calls that are made from now on. */
  secure(security: CallSecurity | undefined): void {
    this.parts.security = security;
  }

  listen(listener: StateListener, files?: KnownFiles): void {
    this.parts.listener = listener;
    this.parts.dispatcher.files = this.parts.deferred.files = files;
  }

  /** Whether the server lets the machine's credential stand in for a user's in that operation. */
  machineMay(opcode: number): boolean {
    const { stateProtect } = this.parts.handshake.identity as Identity;
    return stateProtect.kind === 'machCred' && hasBit(stateProtect.mustAllow, opcode);
  }

  /** Calls that start after this has resolved go under the new tag, in this session and in later ones. */
  async setTag(tag: bigint): Promise<void> {
    checkTag(tag);
    const { options, dispatcher } = this.parts;
    options.tag = tag;
    await options.applyTag(this.parts.sendOwn);
    dispatcher.tag = options.compoundTag;
    this.parts.recovery.changed?.();
    await this.companions?.setTag(tag);
  }

  /** Calls wait meanwhile, and none fails. `status` shows what the server granted. */
  tune(change: Tuning): Promise<void> {
    return this.parts.recovery.tune(change);
  }

  /** For tracing; `undefined` ends it. */
  listenToReplies(listener: ReplyListener | undefined): void {
    this.parts.statistics.listener = listener;
  }

  stats(withHistograms = false): ClientStats {
    return this.parts.statistics.snapshot(this.parts.paths.status(undefined), withHistograms);
  }

  status(): ClientStatus {
    const { settings, paths, handshake, dispatcher, recovery, lease, capabilities, options } = this.parts;
    const { id, slots, terms, callbackLink } = this.session;
    const working = recovery.active ? 'recovering' : 'ready';
    const running = this.answering ? working : 'not responding';
    return {
      server: this.server,
      serverOwner: printable((handshake.identity as Identity).serverOwner.majorId),
      version: `4.${this.minorVersion}`,
      state: this.ending ? 'closed' : running,
      clientId: this.clientid.toString(16).padStart(16, '0'),
      sessionId: bufferOf(id).toString('hex'),
      paths: paths.status(callbackLink),
      otherServers: this.companions?.status() ?? [],
      slots: {
        granted: terms.fore.maxRequests,
        usable: slots.capacity,
        busy: slots.busy,
        waiting: dispatcher.waiting,
      },
      maxRequest: terms.fore.maxRequestSize,
      maxResponse: terms.fore.maxResponseSize,
      maxOperations: terms.fore.maxOperations,
      lease: { seconds: lease.milliseconds / 1000, valid: this.leaseValid },
      backchannel: this.hasBackchannel || settings.backchannel === 'none' ? settings.backchannel : 'down',
      persistence: settings.persistence,
      ...(options.tag !== undefined && { tag: options.tag.toString() }),
      extensions: {
        SET_WORKFLOW_TAG: supportOf(capabilities.workflowTag, "the COMPOUND's tag"),
        SESSION_CTL: supportOf(capabilities.sessionCtl, 'a new session'),
        SEQUENCE_QUERY: supportOf(capabilities.sequenceQuery, 'probing with SEQUENCE'),
        FENCE_OPS: supportOf(capabilities.fence, 'holding back later changes'),
        PERSIST: { kind: this.hasPersistentSession ? 'native' : 'absent' },
      },
    };
  }

  /** Lets calls and deferred requests finish, and leaves nothing on the server. Takes `patience` ms at most. */
  close(patience = 5000): Promise<void> {
    const { deferred, dispatcher } = this.parts;
    this.ending ??= this.end('close', patience, async () => {
      await deferred.drain();
      await dispatcher.drained();
    });
    return this.ending;
  }

  /** Fails every call at once. Destroying the session then fences them, if the server answers in time. */
  abort(patience = 1000): Promise<void> {
    this.failCalls();
    if (this.ending) void this.companions?.end('abort', patience);
    this.ending ??= this.end('abort', patience, () => this.parts.dispatcher.drained());
    return this.ending;
  }

  /** Ends the patience of a `close` or an `abort` that is under way. */
  hangUp(): void {
    this.stopWaiting?.();
  }

  private async start(signal: AbortSignal | undefined): Promise<void> {
    const { parts, server } = this;
    const { paths, recovery, watchdog, settings } = parts;
    let interrupt = (): void => {};
    const failed = new Promise<never>((_, reject) => {
      interrupt = (): void => reject(new RemedyError('EINTR', 'the mount was interrupted', 'run it again'));
      parts.failMount = (why): void => {
        const cause = `${server} took the connection but did not answer in ${settings.timeout / 1000} s`;
        const remedy = 'check that it is a running NFS server, or raise timeo';
        const silence = new RemedyError('ETIMEDOUT', cause, remedy, { transient: true });
        reject(why === 'silence' ? silence : new ConnectionLost(new Error('no reply')));
      };
    });
    const steps = async (): Promise<void> => {
      await paths.openFirst();
      watchdog.start();
      await recovery.establish();
      watchdog.start();
      await paths.openOthers();
    };
    if (signal?.aborted) interrupt();
    signal?.addEventListener('abort', interrupt);
    try {
      await Promise.race([failed, steps()]);
    } finally {
      parts.failMount = undefined;
      signal?.removeEventListener('abort', interrupt);
    }
  }

  private failCalls(): void {
    const error = new ErrnoError('EIO', 'the mount has ended');
    this.parts.recovery.stop(error);
    this.parts.deferred.stop();
    this.parts.dispatcher.stop(error);
  }

  private async end(
    how: 'close' | 'abort',
    patience: number,
    finishCalls: () => Promise<void>,
  ): Promise<void> {
    const { settings, dispatcher, handshake, watchdog, paths } = this.parts;
    const others = this.companions?.end(how, patience);
    const leave = async (): Promise<void> => {
      await finishCalls();
      this.failCalls();
      if (dispatcher.session) await handshake.destroySession(dispatcher.session);
      await handshake.destroyClientId(this.parts.options.tuning);
    };
    await new Promise<void>((resolve) => {
      const timer = settings.clock.after(patience, resolve);
      this.stopWaiting = (): void => {
        timer.cancel();
        resolve();
      };
      void leave()
        .catch((error: unknown) => settings.log.debug?.(`the session was not destroyed: ${messageOf(error)}`))
        .then(this.stopWaiting);
    });
    this.failCalls();
    watchdog.stop();
    paths.stop();
    await others;
    this.over.resolve();
  }
}
