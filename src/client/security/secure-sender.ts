// A client's CompoundSender with flavour negotiation and the handling of lapsed tickets on top.
import type { Clock } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import type { Log } from '../../base/log.ts';
import type { Request } from '../../protocol/operation.ts';
import type { MinorVersion } from '../../protocol/types.ts';
import type { Kerberos } from '../../rpc/gss/kerberos.ts';
import {
  type CompoundSender,
  type Limits,
  type Send,
  type StateListener,
  type TrySend,
  trying,
} from '../compound-sender.ts';
import { LoneReleases } from './lone-releases.ts';
import type { Negotiation } from './negotiation.ts';
import { TicketLapses } from './ticket-lapse.ts';

/** A deferred call is on its way well within this time. */
const DEFERRAL_MILLISECONDS = 5000;

export interface ProtectedClient extends CompoundSender {
  machineMay(opcode: number): boolean;
  /** `fallback` takes over if the requests cannot be piggybacked under this credential. */
  defer(
    credential: Credential,
    requests: () => readonly Request[],
    fallback?: () => Promise<void>,
  ): Promise<void>;
}

export interface SecureSenderOptions {
  readonly negotiation: Negotiation;
  readonly kerberos: Pick<Kerberos, 'expiryOf'>;
  readonly clock: Clock;
  readonly log: Log;
}

export class SecureSender implements CompoundSender {
  readonly send: Send;
  readonly trySend: TrySend;
  private readonly client: ProtectedClient;
  private readonly options: SecureSenderOptions;
  private readonly lapses: TicketLapses;
  private readonly loneReleases: LoneReleases;

  constructor(client: ProtectedClient, options: SecureSenderOptions) {
    this.client = client;
    this.options = options;
    this.lapses = new TicketLapses({
      expiryOf: (credential: Credential) => options.kerberos.expiryOf(credential),
      machine: client.machine,
      machineMay: (opcode: number) => client.machineMay(opcode),
      clock: options.clock,
      log: options.log,
    });
    const send = this.secured((credential, requests, rest) => client.send(credential, requests, rest), true);
    this.loneReleases = new LoneReleases(send, options.clock, options.log);
    this.send = (credential, requests, rest) => {
      // A user who calls again may have a new ticket.
      this.loneReleases.hurry(credential);
      return send(credential, requests, rest);
    };
    this.trySend = trying(this.send);
  }

  /** A rider can neither negotiate a flavour nor use the machine's key, so one that may need to goes by itself. */
  defer(credential: Credential, requests: () => readonly Request[]): Promise<void> {
    const { negotiation, kerberos, clock } = this.options;
    const ticketHolds =
      !negotiation.kerberos || (kerberos.expiryOf(credential) ?? 0) > clock.now() + DEFERRAL_MILLISECONDS;
    const alone = (): Promise<void> => this.loneReleases.add(credential, requests);
    if (!negotiation.uniform || !ticketHolds) return alone();
    return this.client.defer(negotiation.credentialFor(credential), requests, alone);
  }

  listen(listener: StateListener): void {
    this.client.listen({
      stateVoid: (restarted) => listener.stateVoid(restarted),
      reclaim: (send) => listener.reclaim(this.secured(send, false)),
      reopen: (send) => listener.reopen(this.secured(send, false)),
      checkState: (send) => listener.checkState(this.secured(send, false)),
      recall: (fileHandle, stateid) => listener.recall(fileHandle, stateid),
      recallAny: (keep) => listener.recallAny(keep),
      delegatedAttributes: (fileHandle) => listener.delegatedAttributes(fileHandle),
      lockMayBeFree: (fileHandle, owner) => listener.lockMayBeFree(fileHandle, owner),
    });
  }

  flushDeferred(): void {
    this.client.flushDeferred();
    this.loneReleases.hurry();
  }

  get machine(): Credential {
    return this.client.machine;
  }

  get clientid(): bigint {
    return this.client.clientid;
  }

  get minorVersion(): MinorVersion {
    return this.client.minorVersion;
  }

  get limits(): Limits {
    return this.client.limits;
  }

  get hasBackchannel(): boolean {
    return this.client.hasBackchannel;
  }

  get leaseValid(): boolean {
    return this.client.leaseValid;
  }

  /** A killed writer must not wait in its last `close` for a ticket, any more than for a server. */
  get responding(): boolean {
    return this.client.responding && this.lapses.waiting === 0;
  }

  private secured(send: Send, patient: boolean): Send {
    return this.lapses.around(this.options.negotiation.around(send), patient);
  }
}
