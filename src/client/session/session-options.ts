// The workflow tag and the session's sizes, by the enterprise draft's operations where the server has
// them (draft-eisler-nfsv4-enterprise-apps-01 sections 6 and 7).
import { type ByteString, NO_BYTES, utf8 } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { hasErrno } from '../../base/errors.ts';
import { SESSION_CTL, SET_WORKFLOW_TAG } from '../../protocol/operations/drafts.ts';
import type { Send } from '../compound-sender.ts';
import type { Settled, Tuning } from '../options.ts';
import { type Capabilities, isRefusal } from './calibration.ts';
import { foreChannel } from './handshake.ts';
import type { Session } from './session.ts';

/** Whether the server took the operation. */
async function accepted(sending: Promise<unknown>): Promise<boolean> {
  try {
    await sending;
    return true;
  } catch (error) {
    if (isRefusal(error) || hasErrno(error, 'ETIMEDOUT')) return false;
    throw error;
  }
}

export class SessionOptions {
  private readonly machine: Credential;
  private readonly capabilities: Capabilities;
  tag: bigint | undefined;
  tuning: Settled<Tuning>;

  constructor(
    machine: Credential,
    capabilities: Capabilities,
    tag: bigint | undefined,
    tuning: Settled<Tuning>,
  ) {
    this.machine = machine;
    this.capabilities = capabilities;
    this.tag = tag;
    this.tuning = tuning;
  }

  /** The fallback: what each COMPOUND's tag string says. */
  get compoundTag(): ByteString {
    return this.tag === undefined || this.capabilities.workflowTag ? NO_BYTES : utf8(`workflow=${this.tag}`);
  }

  /** Setting the tag is also the probe for it. A session starts with none, which is 0. */
  async applyTag(send: Send): Promise<void> {
    const { capabilities, tag } = this;
    if (capabilities.workflowTag === false || (capabilities.workflowTag && tag === undefined)) return;
    const probe = capabilities.workflowTag === undefined;
    capabilities.workflowTag = await accepted(send(this.machine, [SET_WORKFLOW_TAG(tag ?? 0n)], { probe }));
  }

  /** Asks for what the session already has. It must be the first call, to get slot 0. */
  async probeSessionCtl(send: Send, { terms }: Session): Promise<void> {
    this.capabilities.sessionCtl ??= await accepted(
      send(this.machine, [SESSION_CTL(terms)], { probe: true }),
    );
  }

  /** No other call may be in flight. False if it takes a new session. */
  async resize(send: Send, session: Session, tuning: Settled<Tuning>): Promise<boolean> {
    if (!this.capabilities.sessionCtl || !session.slots.isFree(0)) return false;
    const request = SESSION_CTL({ ...session.terms, fore: foreChannel(tuning) });
    return accepted(
      send(this.machine, [request]).then(([terms]) => session.renegotiated(terms, tuning.slots)),
    );
  }
}
