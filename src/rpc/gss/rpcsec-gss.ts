// RPCSEC_GSS version 1 (RFC 2203). A context serves one connection at a time, which so has the whole
// sequence window to itself. When that is lost, the next connection takes the context over: a
// reconnect needs neither the KDC nor a ticket cache that a logout may have removed.
import type { Clock } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import type { XdrReader } from '../../xdr/reader.ts';
import { XdrWriter } from '../../xdr/writer.ts';
import type { KerberosFlavor } from '../auth/flavor.ts';
import { ConnectionLost, type RpcCall, RpcError } from '../channel.ts';
import {
  AUTH_BADCRED,
  AUTH_REJECTEDCRED,
  RPCSEC_GSS_CREDPROBLEM,
  RPCSEC_GSS_CTXPROBLEM,
} from '../message.ts';
import type { Exchange, Security } from '../security.ts';
import { type CreatedContext, createContext } from './context-creation.ts';
import { type Holder, type Mechanism, VerificationError } from './mechanism.ts';
import { GssProcedure, GssProtection } from './protection.ts';
import { SequenceWindow } from './sequence-window.ts';

/** The RFC names the first two for a context that is gone (section 5.3.3.3); servers use all four. */
const CONTEXT_GONE = [RPCSEC_GSS_CREDPROBLEM, RPCSEC_GSS_CTXPROBLEM, AUTH_REJECTEDCRED, AUTH_BADCRED];
const MOST_RENEWALS = 2;

interface SecurityContext extends CreatedContext {
  readonly numbers: SequenceWindow;
  highestSequence: number;
  forgotten: boolean;
  channel: GssChannel;
}

/** What all channels of one flavour share. */
interface GssFlavor {
  readonly mechanism: Mechanism;
  readonly flavor: KerberosFlavor;
  readonly clock: Clock;
  /** The contexts of lost connections. */
  readonly spares: Map<Holder, SecurityContext[]>;
}

class GssChannel {
  private readonly exchange: Exchange;
  private readonly gss: GssFlavor;
  private readonly contexts = new Map<Holder, SecurityContext>();
  private readonly creations = new Map<Holder, Promise<SecurityContext>>();
  private readonly abandonments = new Set<(lost: ConnectionLost) => void>();
  private lost: ConnectionLost | undefined = undefined;

  constructor(exchange: Exchange, gss: GssFlavor) {
    this.exchange = exchange;
    this.gss = gss;
    void exchange.closed.then((cause: Error) => {
      this.lost = new ConnectionLost(cause);
      for (const abandon of this.abandonments) abandon(this.lost);
      for (const [holder, context] of this.contexts) this.handOn(holder, context);
      this.contexts.clear();
    });
  }

  async call(call: RpcCall): Promise<XdrReader> {
    const credential = call.credential as Credential;
    const holder = this.gss.mechanism.holderOf(credential);
    try {
      for (let renewals = 0; ; ) {
        const context = this.liveContext(holder) ?? (await this.create(holder, call, credential));
        const turn = context.numbers.take();
        const sequence = turn instanceof Promise ? await turn : turn;
        if (sequence === undefined) continue;
        try {
          return await this.send(context, call, GssProcedure.DATA, sequence);
        } catch (error) {
          if (!isContextGone(error)) throw error;
          context.forgotten = true;
          context.numbers.close();
          if (++renewals > MOST_RENEWALS) throw error;
        } finally {
          context.numbers.release(sequence);
        }
      }
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      // The true reply will never come. Ending the connection has the session replay the call.
      const cause = new Error(`a reply failed its Kerberos check (${error.message})`);
      this.exchange.close(cause);
      throw new ConnectionLost(cause);
    }
  }

  private send(
    context: SecurityContext,
    call: RpcCall,
    procedure: number,
    sequence: number,
  ): Promise<XdrReader> {
    const { flavor } = this.gss;
    context.highestSequence = Math.max(context.highestSequence, sequence);
    const protection = new GssProtection(context.guard, {
      procedure,
      sequence,
      flavor,
      handle: context.handle,
    });
    if (flavor === 'krb5' || !call.sink) return this.exchange.send(call, protection);
    // No byte reaches the caller's memory before it has been checked.
    const resultsLimit = call.resultsLimit + call.sink.buffer.length;
    return this.exchange.send({ ...call, sink: undefined, resultsLimit }, protection);
  }

  private liveContext(holder: Holder): SecurityContext | undefined {
    if (this.lost) throw this.lost;
    let context = this.contexts.get(holder);
    while (!context || !this.isUsable(context)) {
      context = this.gss.spares.get(holder)?.pop();
      if (!context) return undefined;
      context.channel = this;
      this.contexts.set(holder, context);
    }
    return context;
  }

  private isUsable(context: SecurityContext): boolean {
    if (context.expires <= this.gss.clock.now()) context.numbers.close();
    return !context.numbers.shut;
  }

  private handOn(holder: Holder, context: SecurityContext): void {
    const all = [...(this.gss.spares.get(holder) ?? []), context];
    this.gss.spares.set(
      holder,
      all.filter((each) => this.isUsable(each)),
    );
  }

  private create(holder: Holder, call: RpcCall, credential: Credential): Promise<SecurityContext> {
    let creation = this.creations.get(holder);
    if (creation) return creation;
    const { program, version } = call;
    const target = { program, version, procedure: 0, credential };
    creation = new Promise<SecurityContext>((resolve, reject) => {
      // The KDC may be slow, and callers must hear of a lost connection at once.
      this.abandonments.add(reject);
      createContext(this.exchange, this.gss.mechanism, this.gss.flavor, target)
        .finally(() => {
          this.abandonments.delete(reject);
          this.creations.delete(holder);
        })
        .then((created: CreatedContext) => {
          const args = new XdrWriter().finish();
          const drained = (): void => context.channel.destroy(context, { ...target, args, resultsLimit: 0 });
          const numbers = new SequenceWindow(created.window, this.gss.clock, drained);
          const context: SecurityContext = {
            ...created,
            numbers,
            highestSequence: 0,
            forgotten: false,
            channel: this,
          };
          if (this.lost) this.handOn(holder, context);
          else this.contexts.set(holder, context);
          resolve(context);
        }, reject);
    });
    this.creations.set(holder, creation);
    return creation;
  }

  /** Section 5.4. The server drops an expired context by itself, and the answer changes nothing. */
  private destroy(context: SecurityContext, call: RpcCall): void {
    if (!this.lost && !context.forgotten && context.expires > this.gss.clock.now()) {
      this.send(context, call, GssProcedure.DESTROY, context.highestSequence + 1).catch(() => {});
    }
    context.guard.release();
  }
}

function isContextGone(error: unknown): boolean {
  return (
    error instanceof RpcError &&
    error.refusal === 'AUTH_ERROR' &&
    CONTEXT_GONE.includes(error.details[0] ?? 0)
  );
}

/** For calls that have a credential. */
export function rpcsecGss(mechanism: Mechanism, flavor: KerberosFlavor, clock: Clock): Security {
  const gss: GssFlavor = { mechanism, flavor, clock, spares: new Map() };
  return (exchange: Exchange) => {
    const channel = new GssChannel(exchange, gss);
    return (call: RpcCall): Promise<XdrReader> => channel.call(call);
  };
}
