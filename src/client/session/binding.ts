// Ties connections to the session: the trunking check, and the backchannel's connection
// (RFC 8881 sections 2.10.3.1, 2.10.5 and 18.34).
import { printable } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import {
  BIND_CONN_TO_SESSION,
  ChannelDirection,
  DESTROY_CLIENTID,
} from '../../protocol/operations/session.ts';
import { NfsError, Status } from '../../protocol/status.ts';
import { XdrError } from '../../xdr/reader.ts';
import { backOff } from '../back-off.ts';
import type { Link } from '../connections/link.ts';
import { ForeignServer, type Paths, type Role } from '../connections/paths.ts';
import type { Settings } from '../options.ts';
import { type Handshake, type Identity, sameNode, sameServer, stillKnown } from './handshake.ts';
import { LOST_SESSION, type Session } from './session.ts';

const LONGEST_RETRY_WAIT = 300_000;

export interface BindingHost {
  session(): Session | undefined;
  /** Whether a client ID or a session is being made. */
  establishing(): boolean;
  sessionLost(session: Session, status: number): void;
  /** Whether the mount is still being made, so that the server cannot have forgotten us. */
  mounting(): boolean;
  backchannelRefused(session: Session): void;
  backchannelResumed(): void;
}

export class Binding {
  private readonly settings: Settings;
  private readonly paths: Paths;
  private readonly handshake: Handshake;
  private readonly host: BindingHost;
  private retries = 0;
  private retryAt = 0;
  private complained = false;
  private rebinding: Promise<void> | undefined = undefined;

  constructor(settings: Settings, paths: Paths, handshake: Handshake, host: BindingHost) {
    this.settings = settings;
    this.paths = paths;
    this.handshake = handshake;
    this.host = host;
  }

  async join(link: Link, role: Role): Promise<void> {
    const { identity } = this.handshake;
    if (!identity) return;
    if (role === 'fore' && this.settings.paths.length > 1) await this.checkServer(link, identity);
    const session = this.host.session();
    if (!session || session.state === 'gone') return;
    const wantsCallbacks = this.settings.backchannel === 'shared' && !session.callbackLink?.open;
    const fore = wantsCallbacks ? ChannelDirection.FORE_OR_BOTH : ChannelDirection.FORE;
    await this.bind(link, session, role === 'back' ? ChannelDirection.BACK : fore);
  }

  /** Where state is protected, SEQUENCE does not bind a connection to a new session by itself. */
  async bindAll(session: Session): Promise<void> {
    if (this.handshake.identity?.stateProtect.kind !== 'machCred') return;
    const unbound = this.paths.ready.filter((link) => link !== session.callbackLink);
    // A connection that is lost meanwhile is bound when it comes back.
    await Promise.allSettled(unbound.map((link) => this.bind(link, session, ChannelDirection.FORE)));
  }

  /** For a binding that the server refused. Some never grant one, so the tries grow rare. */
  retryBackchannel(now: number): void {
    if (this.host.session()?.callbackLink?.open) this.retries = this.retryAt = 0;
    else if (now >= this.retryAt && this.paths.callbackCandidate && !this.host.establishing()) {
      this.retryAt = now + backOff(this.retries++, LONGEST_RETRY_WAIT);
      void this.ensureBackchannel();
    }
  }

  /** Gives the backchannel a connection if it has none. Never rejects. */
  ensureBackchannel(): Promise<void> {
    const session = this.host.session();
    const link = this.paths.callbackCandidate;
    const { backchannel, log } = this.settings;
    if (backchannel !== 'none' && link && session?.state === 'live' && !session.callbackLink?.open) {
      const direction = backchannel === 'dedicated' ? ChannelDirection.BACK : ChannelDirection.FORE_OR_BOTH;
      this.rebinding ??= this.bind(link, session, direction)
        .catch((error: unknown) => {
          const isNews = error instanceof XdrError && !this.complained;
          if (isNews) log.error(`the reply to BIND_CONN_TO_SESSION cannot be decoded: ${error.message}`);
          else log.debug?.(`the backchannel was not bound: ${messageOf(error)}`);
          this.complained ||= isNews;
        })
        .finally(() => {
          this.rebinding = undefined;
        });
    }
    return this.rebinding ?? Promise.resolve();
  }

  /**
   * A refusal does not keep the connection from use. SEQUENCE binds it too, and a session that died
   * in a restart may still answer replays from its persistent cache.
   */
  private async bind(link: Link, session: Session, direction: number): Promise<void> {
    try {
      const request = BIND_CONN_TO_SESSION({ sessionId: session.id, direction, useRdma: false });
      const bound = await link.ask(session.minorVersion, request);
      if (direction & bound.direction & ChannelDirection.BACK) {
        session.callbackLink = link;
        return this.host.backchannelResumed();
      }
    } catch (error) {
      if (!(error instanceof NfsError)) throw error;
      if (LOST_SESSION.has(error.status)) return this.host.sessionLost(session, error.status);
      this.settings.log.debug?.(error.message);
      if (error.status === Status.DELAY) return;
    }
    if (direction & ChannelDirection.BACK && !session.callbackLink?.open)
      this.host.backchannelRefused(session);
  }

  /** Two servers on one host can share an owner, so the proof is that the server knows our client ID. */
  private async checkServer(link: Link, identity: Identity): Promise<void> {
    const recovering = (): boolean => this.paths.anyUp && this.host.establishing();
    const notNow = new ErrnoError('EAGAIN', 'it waits for recovery on another path');
    // Our EXCHANGE_ID would replace the unconfirmed client ID that recovery is about to use.
    if (recovering()) throw notNow;
    const answer = await this.handshake.exchangeId(link);
    const known = this.handshake.identity as Identity;
    // Only the first connection may lead to another node. The others have to share its session.
    if (stillKnown(known, answer) && (sameNode(known, answer) || !this.paths.anyUp))
      return this.handshake.follow(answer);
    const first = this.settings.paths[0]?.name;
    const alike = sameServer(identity, answer);
    // With no other witness, this is our server after a restart, or whatever now has its name.
    if (!this.paths.anyUp && (alike || link.name === first)) return;
    if (recovering() || (alike && !this.host.mounting())) throw notNow;
    if (!stillKnown(known, answer))
      await link.ask(this.handshake.minorVersion, DESTROY_CLIENTID(answer.clientid)).catch(() => {});
    throw new ForeignServer(
      'EINVAL',
      `${link.name} is another server than ${first} (it calls itself "${printable(answer.serverOwner.majorId)}")`,
      link.name === first ? 'name one address, or drop nconnect' : 'take it out of trunk=',
    );
  }
}
