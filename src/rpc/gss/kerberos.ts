// Kerberos for one mount: whose ticket a call uses, and contexts made from it by helper processes.
import type { Clock } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { Helper } from './helper.ts';
import { type Established, type Holder, type Mechanism, TicketError } from './mechanism.ts';
import { noTicket } from './ticket-errors.ts';

/** A context is given up this long before its ticket ends, so that calls do not arrive too late. */
const EXPIRY_MARGIN_MILLISECONDS = 1000;

export interface KerberosOptions {
  /** The server's name as in its principal, nfs/HOST. */
  readonly host: string;
  readonly ownerUid: number;
  readonly clock: Clock;
}

export class Kerberos implements Mechanism {
  private readonly options: KerberosOptions;
  private readonly helpers = new Map<Holder, Helper>();
  private readonly expiries = new Map<Holder, number>();

  constructor(options: KerberosOptions) {
    this.options = options;
  }

  /** As with rpc.gssd, root is the machine. On a mount made without root, the owner is both. */
  holderOf(credential: Credential): Holder {
    if (!credential.machine && credential.uid !== 0) return credential.uid;
    return this.options.ownerUid === 0 ? 'machine' : this.options.ownerUid;
  }

  /** When the ticket that this user last showed ends. `undefined` if there never was one. */
  expiryOf(credential: Credential): number | undefined {
    return this.expiries.get(this.holderOf(credential));
  }

  async establish(
    credential: Credential,
    exchange: (token: Buffer) => Promise<Buffer>,
  ): Promise<Established> {
    const { host, ownerUid, clock } = this.options;
    const holder = this.holderOf(credential);
    if (ownerUid !== 0 && holder !== ownerUid) {
      throw new TicketError(
        `user ${holder} cannot use a Kerberos mount that user ${ownerUid} made`,
        'mount it as root to share it',
      );
    }
    const [{ GssContext }, { exported, lifetime }] = await Promise.all([
      import('../../sys/gss/context.ts'),
      this.helperFor(holder, credential.gid).handshake(host, exchange),
    ]);
    const expires = clock.now() + lifetime * 1000 - EXPIRY_MARGIN_MILLISECONDS;
    if (expires <= clock.now()) throw noTicket(credential.uid, 'it has expired');
    this.expiries.set(holder, expires);
    return { guard: new GssContext(exported), expires };
  }

  /** Ends the helpers, which would otherwise keep the process alive for a few seconds. */
  endHelpers(): void {
    for (const helper of this.helpers.values()) helper.end();
  }

  private helperFor(holder: Holder, gid: number): Helper {
    let helper = this.helpers.get(holder);
    if (!helper) {
      helper = new Helper(holder, gid, this.options.clock, () => this.helpers.delete(holder));
      this.helpers.set(holder, helper);
    }
    return helper;
  }
}
