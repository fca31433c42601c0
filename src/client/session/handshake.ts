// The client ID, and the making and ending of sessions (RFC 8881 sections 2.4, 18.35 to 18.37 and 18.50).
import { type ByteString, bytesOf, utf8 } from '../../base/byte-string.ts';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import type { Request, ResultOf } from '../../protocol/operation.ts';
import { COMMIT, WRITE } from '../../protocol/operations/data.ts';
import {
  BIND_CONN_TO_SESSION,
  type ChannelAttrs,
  CREATE_SESSION,
  DESTROY_CLIENTID,
  DESTROY_SESSION,
  EXCHANGE_ID,
  ExchangeFlag,
  SessionFlag,
} from '../../protocol/operations/session.ts';
import { CLEAN_UP } from '../../protocol/operations/state.ts';
import { hasStatus, NfsError, Status } from '../../protocol/status.ts';
import { bitmapOf, CALLBACK_PROGRAM, type MinorVersion } from '../../protocol/types.ts';
import { ConnectionLost } from '../../rpc/channel.ts';
import type { Link } from '../connections/link.ts';
import type { Paths } from '../connections/paths.ts';
import type { ClientOwner, Settings, Settled, Tuning } from '../options.ts';
import { isLinuxWithSmallPages } from './linux-server.ts';
import { Session } from './session.ts';

export type Identity = ResultOf<typeof EXCHANGE_ID>;

export const BACK_CHANNEL: ChannelAttrs = {
  headerPadSize: 0,
  maxRequestSize: 4096,
  maxResponseSize: 4096,
  maxResponseSizeCached: 4096,
  maxOperations: 8,
  maxRequests: 16,
  rdmaIrd: undefined,
};

/** SP4_MACH_CRED (section 2.10.8.3): only the machine may end our state, and it may clean up for any user. */
const MACHINE_PROTECTION = {
  kind: 'machCred',
  mustEnforce: bitmapOf(
    [BIND_CONN_TO_SESSION, EXCHANGE_ID, CREATE_SESSION, DESTROY_SESSION, DESTROY_CLIENTID].map(
      ({ code }) => code,
    ),
  ),
  mustAllow: bitmapOf([...CLEAN_UP, WRITE, COMMIT].map(({ code }) => code)),
} as const;

/** An RDMA connection carries callbacks inline only (RFC 8167 section 4.2). */
function backChannel(link: Link): ChannelAttrs {
  const size = Math.min(
    BACK_CHANNEL.maxRequestSize,
    link.channel.connection.backchannelLimit ?? Number.POSITIVE_INFINITY,
  );
  return { ...BACK_CHANNEL, maxRequestSize: size, maxResponseSize: size, maxResponseSizeCached: size };
}

export function foreChannel({ slots, maxRequest, maxResponse }: Settled<Tuning>): ChannelAttrs {
  return {
    headerPadSize: 0,
    maxRequestSize: maxRequest,
    maxResponseSize: maxResponse,
    maxResponseSizeCached: 8192,
    maxOperations: 64,
    maxRequests: slots,
    rdmaIrd: undefined,
  };
}

/** The nodes of one server share client IDs and their state (section 2.10.5). */
export function sameServer(a: Identity, b: Identity): boolean {
  return a.serverScope === b.serverScope && a.serverOwner.majorId === b.serverOwner.majorId;
}

/** Only connections to one node can share a session. */
export function sameNode(a: Identity, b: Identity): boolean {
  return sameServer(a, b) && a.serverOwner.minorId === b.serverOwner.minorId;
}

/** Whether `answer` comes from the server that gave `known`, and that server still has our state. */
export function stillKnown(known: Identity, answer: Identity): boolean {
  const confirmed = (answer.flags & ExchangeFlag.CONFIRMED_R) !== 0;
  return confirmed && answer.clientid === known.clientid && sameServer(known, answer);
}

function rolesOf({ dataServer, pnfs }: Settings): number {
  if (dataServer) return ExchangeFlag.USE_PNFS_DS;
  return ExchangeFlag.USE_NON_PNFS | (pnfs ? ExchangeFlag.USE_PNFS_MDS : 0);
}

/** All that another process needs to go on under the same client ID. */
export interface HandshakeFacts extends ClientOwner {
  readonly identity: Identity;
  readonly minorVersion: MinorVersion;
  readonly wishes: readonly { readonly fence: boolean; readonly protect: boolean }[];
  readonly sessionSequenceid: number;
  readonly refusals: number;
}

export class Handshake {
  private readonly settings: Settings;
  private readonly paths: Paths;
  /** Unique to this mount: two mounts with one owner would destroy each other's state. */
  private ownerId: ByteString;
  private verifier: ByteString;
  private versionIsOpen: boolean;
  /** What to ask of EXCHANGE_ID, best first. The server's refusals strike them off. */
  private readonly wishes: { readonly fence: boolean; readonly protect: boolean }[];
  /** For the next CREATE_SESSION, if no refusal since the last success has counted. */
  private sessionSequenceid = 0;
  private refusals = 0;
  private hangUps = 0;
  private resumed = false;
  minorVersion: MinorVersion;
  identity: Identity | undefined = undefined;

  constructor(settings: Settings, paths: Paths, minorVersion: MinorVersion | undefined) {
    const { hostname, random, extensions } = settings;
    this.settings = settings;
    this.paths = paths;
    this.ownerId = utf8(`nfs41-mount ${hostname.slice(0, 128)} ${random(16).toString('hex')}`);
    this.verifier = bytesOf(random(8));
    this.minorVersion = minorVersion ?? 2;
    this.versionIsOpen = minorVersion === undefined;
    const choices = (wanted: boolean): boolean[] => (wanted ? [true, false] : [false]);
    this.wishes = choices(settings.protectState).flatMap((protect) =>
      choices(extensions).map((fence) => ({ fence, protect })),
    );
  }

  /** A data server knows the metadata server's stateids as ours only if we give it the same owner (section 13.1). */
  get owner(): ClientOwner {
    return this.settings.dataServer?.owner() ?? { ownerId: this.ownerId, verifier: this.verifier };
  }

  get facts(): HandshakeFacts {
    const { ownerId, verifier, identity, minorVersion, wishes, sessionSequenceid, refusals } = this;
    return {
      ownerId,
      verifier,
      identity: identity as Identity,
      minorVersion,
      wishes,
      sessionSequenceid,
      refusals,
    };
  }

  resume(facts: HandshakeFacts): void {
    this.ownerId = facts.ownerId;
    this.verifier = facts.verifier;
    this.identity = facts.identity;
    this.minorVersion = facts.minorVersion;
    this.wishes.splice(0, this.wishes.length, ...facts.wishes);
    this.sessionSequenceid = facts.sessionSequenceid;
    this.refusals = facts.refusals;
    this.resumed = true;
    this.versionIsOpen = false;
  }

  /** The next EXCHANGE_ID makes the server drop whatever it still has of ours. */
  startAfresh(): void {
    this.verifier = bytesOf(this.settings.random(8));
  }

  async exchangeId(link: Link): Promise<Identity> {
    for (;;) {
      const { wishes, minorVersion } = this;
      const { verifier, ownerId } = this.owner;
      const wish = wishes[0];
      const flags =
        ExchangeFlag.SUPP_MOVED_REFER |
        rolesOf(this.settings) |
        (wish?.fence ? ExchangeFlag.SUPP_FENCE_OPS : 0);
      const stateProtect = wish?.protect ? MACHINE_PROTECTION : ({ kind: 'none' } as const);
      try {
        const request = EXCHANGE_ID({ verifier, ownerId, flags, stateProtect, implementation: undefined });
        return await link.ask(minorVersion, request);
      } catch (error) {
        // The last try before a mount is given up goes without the draft's flag.
        const hungUp = error instanceof ConnectionLost && !this.identity && wish?.fence;
        if (hungUp && ++this.hangUps === 2)
          wishes.splice(0, wishes.length, ...wishes.filter(({ fence }) => !fence));
        if (!(error instanceof NfsError) || error.status === Status.DELAY) throw error;
        const mayBeWish = wish?.protect || error.status === Status.INVAL || (wish?.fence && !this.identity);
        if (error.status === Status.MINOR_VERS_MISMATCH) {
          if (!this.versionIsOpen || minorVersion === 1) throw this.versionRefused(link.name);
          this.minorVersion = 1;
        } else if (wishes.length === 1 || !mayBeWish) throw error;
        else if (wishes[0] === wish) wishes.shift();
      }
    }
  }

  /** Learns the client ID. Whether it is a new one, so that all earlier state is void. */
  async identify(): Promise<boolean> {
    const [link, answer] = await this.paths.onAny(async (on) => [on, await this.exchangeId(on)] as const);
    this.versionIsOpen = false;
    this.settings.dataServer?.identified(answer);
    if (this.identity && stillKnown(this.identity, answer)) {
      if (!sameNode(this.identity, answer)) this.paths.keepOnly(link);
      this.follow(answer);
      return false;
    }
    this.identity = answer;
    this.sessionSequenceid = answer.sequenceid;
    this.refusals = 0;
    this.paths.keepOnly(link);
    return true;
  }

  /** `answer` comes from a server that still knows us, perhaps from another of its nodes. */
  follow({ serverOwner }: Identity): void {
    this.identity = { ...(this.identity as Identity), serverOwner };
  }

  async createSession(tuning: Settled<Tuning>): Promise<Session> {
    // A refusal uses up a number (section 18.36.4), except on servers that refuse before they look at it.
    const { refusals } = this;
    for (const counted of new Set([refusals, Math.max(refusals - 1, 0), 0, 1, refusals + 1])) {
      try {
        const session = await this.requestSession(tuning, (this.sessionSequenceid + counted) >>> 0);
        this.sessionSequenceid += counted + 1;
        this.refusals = 0;
        return session;
      } catch (error) {
        if (hasStatus(error, Status.SEQ_MISORDERED)) continue;
        this.refusals = error instanceof NfsError && error.status !== Status.DELAY ? counted + 1 : counted;
        throw error;
      }
    }
    throw new NfsError(Status.SEQ_MISORDERED, CREATE_SESSION.opName);
  }

  private async requestSession(tuning: Settled<Tuning>, sequenceid: number): Promise<Session> {
    const { backchannel, hostname, machine, readOnly } = this.settings;
    const machineName = utf8(hostname).slice(0, 255) as ByteString;
    const request = (link: Link): Request<ResultOf<typeof CREATE_SESSION>> =>
      CREATE_SESSION({
        clientid: (this.identity as Identity).clientid,
        sequenceid,
        flags:
          (readOnly ? 0 : SessionFlag.PERSIST) | (backchannel === 'shared' ? SessionFlag.CONN_BACK_CHAN : 0),
        fore: foreChannel(tuning),
        back: backChannel(link),
        callbackProgram: CALLBACK_PROGRAM,
        callbackSecurity: [
          { kind: 'sys', stamp: 0, machineName, uid: machine.uid, gid: machine.gid, gids: [] },
        ],
      });
    // The reply to a second sending may come from the server's cache, and be about the first connection.
    let firstLink: Link | undefined;
    const granted = await this.paths.onAny((link) => {
      firstLink ??= link;
      return link.ask(this.minorVersion, request(firstLink));
    });
    const session = new Session(granted.sessionId, this.minorVersion, granted, tuning.slots);
    session.onSmallPages = isLinuxWithSmallPages(foreChannel(tuning), granted.fore);
    if (backchannel === 'shared' && granted.flags & SessionFlag.CONN_BACK_CHAN)
      session.callbackLink = firstLink;
    return session;
  }

  /** Rejects with DELAY or BACK_CHAN_BUSY where the server needs time. Any other refusal leaves nothing to do. */
  async destroySession(session: Session): Promise<void> {
    if (session.state === 'gone') return;
    session.state = 'ending';
    await this.dispose(DESTROY_SESSION(session.id));
    session.state = 'gone';
  }

  async destroyClientId(tuning: Settled<Tuning>): Promise<void> {
    const destroy = (): Promise<number | undefined> =>
      this.dispose(DESTROY_CLIENTID((this.identity as Identity).clientid));
    if (!this.identity || (await destroy()) !== Status.CLIENTID_BUSY) return;
    if (!this.resumed || this.settings.dataServer) return;
    // An OPEN's reply that died with a daemon may have held a delegation, which we cannot name and other clients
    // would wait for. A client that restarts loses all its state (section 8.4.1).
    this.startAfresh();
    await this.identify();
    await this.destroySession(await this.createSession(tuning));
    await destroy();
  }

  /** Yields the status of a refusal. */
  private async dispose(request: Request): Promise<number | undefined> {
    try {
      await this.paths.onAny((link) => link.ask(this.minorVersion, request));
      return undefined;
    } catch (error) {
      if (!(error instanceof NfsError)) throw error;
      const { status } = error;
      if (status === Status.DELAY || status === Status.BACK_CHAN_BUSY) throw error;
      this.settings.log.debug?.(messageOf(error));
      return status;
    }
  }

  private versionRefused(server: string): RemedyError {
    const [cause, remedy] =
      this.minorVersion === 2
        ? ['does not speak NFS 4.2', 'mount with vers=4.1']
        : [
            this.versionIsOpen ? 'speaks neither NFS 4.1 nor 4.2' : 'does not speak NFS 4.1',
            "turn on 4.1 or 4.2 on the server, or use the kernel's client for 4.0",
          ];
    return new RemedyError('EPROTONOSUPPORT', `${server} ${cause}`, remedy);
  }
}
