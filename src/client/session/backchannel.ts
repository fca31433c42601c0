// Answers CB_COMPOUND: the callback slots, their reply cache, and the operations
// (RFC 8881 sections 2.10.6, 19 and 20).
import { type Clock, sleep } from '../../base/clock.ts';
import { type Attributes, hasAttribute } from '../../protocol/attributes.ts';
import { encodeFailure, encodeReply, encodeSuccess, readCallHeader } from '../../protocol/compound.ts';
import { type ArgsOf, type Description, operation } from '../../protocol/operation.ts';
import {
  CB_GETATTR,
  CB_ILLEGAL,
  CB_NOTIFY_LOCK,
  CB_RECALL,
  CB_RECALL_ANY,
  CB_RECALL_SLOT,
  CB_SEQUENCE,
  CB_SEQUENCE_QUERY,
  RecallAnyType,
} from '../../protocol/operations/callbacks.ts';
import {
  CB_LAYOUTRECALL,
  CB_NOTIFY_DEVICEID,
  DeviceNotice,
  deviceChanged,
  deviceDeleted,
} from '../../protocol/operations/layouts.ts';
import { NfsError, Status } from '../../protocol/status.ts';
import {
  CALLBACK_PROGRAM,
  CALLBACK_VERSION,
  hasBit,
  type MinorVersion,
  Procedure,
} from '../../protocol/types.ts';
import { type IncomingCall, RpcError } from '../../rpc/channel.ts';
import { nothing } from '../../xdr/codec.ts';
import { XdrError, XdrReader } from '../../xdr/reader.ts';
import { type Encoded, XdrWriter } from '../../xdr/writer.ts';
import type { StateListener } from '../compound-sender.ts';
import type { Statistics } from '../reports/statistics.ts';
import { BACK_CHANNEL } from './handshake.ts';
import type { Session } from './session.ts';

/** How long a callback waits for a reply that it has overtaken before it answers DELAY, in milliseconds. */
const LONGEST_WAIT = 500;
const FIRST_OPERATION = 3;
const LAST_OPERATION = { 1: 14, 2: 15 } as const;

export interface BackchannelHost {
  readonly clock: Clock;
  readonly statistics: Statistics;
  readonly extensions: boolean;
  session(): Session | undefined;
  listener(): StateListener | undefined;
  /** Whether a CREATE_SESSION may be waiting for its reply. */
  sessionExpected(): boolean;
  openInFlight(): boolean;
  slotsChanged(): void;
}

interface CallbackSlot {
  sequenceid: number;
  /** `undefined` before the first call. */
  reply: Encoded | 'running' | undefined;
}

/** One CB_COMPOUND as it runs. */
interface Running {
  readonly reader: XdrReader;
  readonly minorVersion: MinorVersion;
  readonly count: number;
  first?: Description;
  session?: Session;
  slot?: CallbackSlot;
  replay?: Encoded;
}

const KNOWN: readonly Description[] = [
  CB_GETATTR,
  CB_RECALL,
  CB_RECALL_ANY,
  CB_RECALL_SLOT,
  CB_SEQUENCE,
  CB_NOTIFY_LOCK,
  CB_LAYOUTRECALL,
  CB_NOTIFY_DEVICEID,
];

export class Backchannel {
  private readonly host: BackchannelHost;
  private readonly slotsOf = new WeakMap<Session, CallbackSlot[]>();

  constructor(host: BackchannelHost) {
    this.host = host;
  }

  async serve({ program, version, procedure, args: reader }: IncomingCall): Promise<Encoded> {
    if (program !== CALLBACK_PROGRAM) throw new RpcError('PROG_UNAVAIL');
    // RFC 5661 said version 4 until its erratum 2291, and servers of both readings exist.
    if (version !== CALLBACK_VERSION && version !== 4) {
      throw new RpcError('PROG_MISMATCH', CALLBACK_VERSION, CALLBACK_VERSION);
    }
    if (procedure === Procedure.NULL) return new XdrWriter().finish();
    if (procedure !== Procedure.COMPOUND) throw new RpcError('PROC_UNAVAIL');
    const { tag, minorVersion, count } = readCallHeader('back', reader);
    if (minorVersion !== 1 && minorVersion !== 2) return encodeReply(Status.MINOR_VERS_MISMATCH, tag, []);

    const { clock, statistics } = this.host;
    const running: Running = { reader, minorVersion, count };
    const results: Encoded[] = [];
    let status: number = Status.OK;
    while (status === Status.OK && results.length < count) {
      const startedAt = clock.now();
      let described: Description = CB_ILLEGAL;
      try {
        described = this.describe(reader.u32(), minorVersion);
        results.push(encodeSuccess(described, await this.run(described, running)));
      } catch (error) {
        const otherwise = error instanceof XdrError ? Status.BADXDR : Status.SERVERFAULT;
        status = error instanceof NfsError ? error.status : otherwise;
        results.push(encodeFailure(described, status));
      }
      if (running.replay) return running.replay;
      statistics.recordCallback(described.opName, status, clock.now() - startedAt);
    }
    const reply = encodeReply(status, tag, results);
    // Every reply is small, so each is kept, whatever csa_cachethis says.
    if (running.slot) running.slot.reply = reply;
    return reply;
  }

  private describe(code: number, minorVersion: MinorVersion): Description {
    const query = CB_SEQUENCE_QUERY[minorVersion];
    if (code === query.code && this.host.extensions) return query;
    if (code < FIRST_OPERATION || code > LAST_OPERATION[minorVersion]) return CB_ILLEGAL;
    return KNOWN.find((known) => known.code === code) ?? operation(code, 'CB_UNSUPPORTED', nothing, nothing);
  }

  private async run(described: Description, running: Running): Promise<unknown> {
    const { reader, first, minorVersion } = running;
    const query = CB_SEQUENCE_QUERY[minorVersion];
    running.first ??= described;
    if (described === CB_ILLEGAL) throw new NfsError(Status.OP_ILLEGAL);
    if (first && (first === query) !== (described === query)) throw new NfsError(Status.NOT_ONLY_OP);
    if (described === query) {
      if (running.count > BACK_CHANNEL.maxRequests) throw new NfsError(Status.TOO_MANY_OPS);
      const asked = query.args.read(reader);
      return { ...asked, sequenceid: this.slot(this.sessionOf(asked.sessionId), asked.slotid).sequenceid };
    }
    if (described === CB_SEQUENCE) {
      if (first) throw new NfsError(Status.SEQUENCE_POS);
      return this.sequence(CB_SEQUENCE.args.read(reader), running);
    }
    if (!running.session) throw new NfsError(Status.OP_NOT_IN_SESSION);

    if (described === CB_RECALL) {
      const { fileHandle, stateid } = CB_RECALL.args.read(reader);
      return this.host.listener()?.recall(fileHandle, stateid);
    }
    if (described === CB_GETATTR) return this.attributes(CB_GETATTR.args.read(reader));
    if (described === CB_RECALL_ANY) return this.recallAny(CB_RECALL_ANY.args.read(reader));
    if (described === CB_RECALL_SLOT) {
      const { targetHighestSlotid } = CB_RECALL_SLOT.args.read(reader);
      running.session.slots.follow(targetHighestSlotid);
      return this.host.slotsChanged();
    }
    if (described === CB_LAYOUTRECALL) return this.recallLayouts(CB_LAYOUTRECALL.args.read(reader));
    if (described === CB_NOTIFY_DEVICEID) return this.notifyDevices(CB_NOTIFY_DEVICEID.args.read(reader));
    if (described !== CB_NOTIFY_LOCK) throw new NfsError(Status.NOTSUPP);
    const { fileHandle, owner } = CB_NOTIFY_LOCK.args.read(reader);
    return this.host.listener()?.lockMayBeFree(fileHandle, owner.owner);
  }

  private sessionOf(id: string): Session {
    const session = this.host.session();
    if (session?.id === id) return session;
    throw new NfsError(this.host.sessionExpected() ? Status.DELAY : Status.BADSESSION);
  }

  private slot(session: Session, slotid: number): CallbackSlot {
    if (slotid >= slotCount(session)) throw new NfsError(Status.BADSLOT);
    const slots = this.slotsOf.get(session) ?? [];
    this.slotsOf.set(session, slots);
    slots[slotid] ??= { sequenceid: 0, reply: undefined };
    return slots[slotid];
  }

  /** A failure here leaves the slot as it was (section 20.9.3). */
  private async sequence(args: ArgsOf<typeof CB_SEQUENCE>, running: Running): Promise<unknown> {
    const { sessionId, sequenceid, slotid } = args;
    const session = this.sessionOf(sessionId);
    const slot = this.slot(session, slotid);
    if (running.count > BACK_CHANNEL.maxOperations) throw new NfsError(Status.TOO_MANY_OPS);
    if (running.reader.buffer.length > BACK_CHANNEL.maxRequestSize) throw new NfsError(Status.REQ_TOO_BIG);

    // A CB_RECALL may have overtaken the reply to the OPEN that it refers to (section 2.10.6.3).
    const referred = args.referringCallLists.flatMap((list) =>
      list.sessionId === sessionId ? list.calls : [],
    );
    await this.waitWhile(() => referred.some((call) => session.slots.awaits(call.slotid, call.sequenceid)));

    if (slot.reply === 'running') throw new NfsError(Status.DELAY);
    if (sequenceid === slot.sequenceid && slot.reply) running.replay = slot.reply;
    else if (sequenceid !== (slot.sequenceid + 1) >>> 0) throw new NfsError(Status.SEQ_MISORDERED);
    else {
      slot.sequenceid = sequenceid;
      slot.reply = 'running';
      running.session = session;
      running.slot = slot;
    }
    const highestSlotid = slotCount(session) - 1;
    return { sessionId, sequenceid, slotid, highestSlotid, targetHighestSlotid: highestSlotid };
  }

  private async waitWhile(pending: () => boolean): Promise<void> {
    for (let wait = 1; pending(); wait *= 2) {
      if (wait > LONGEST_WAIT / 2) throw new NfsError(Status.DELAY);
      await sleep(this.host.clock, wait);
    }
  }

  /** Not every server names referring calls, so CB_GETATTR may have overtaken the reply to any OPEN. */
  private async attributes({ fileHandle, attributes: mask }: ArgsOf<typeof CB_GETATTR>): Promise<Attributes> {
    const find = (): Attributes | undefined => this.host.listener()?.delegatedAttributes(fileHandle);
    let held = find();
    if (!held) {
      // Lets the callers of replies that have just come take note of them.
      await sleep(this.host.clock, 0);
      await this.waitWhile(() => {
        held = find();
        return !held && this.host.openInFlight();
      });
    }
    if (!held) throw new NfsError(Status.BADHANDLE);
    return {
      change: hasAttribute(mask, 'change') ? held.change : undefined,
      size: hasAttribute(mask, 'size') ? held.size : undefined,
    };
  }

  private recallAny({ objectsToKeep, typeMask }: ArgsOf<typeof CB_RECALL_ANY>): void {
    if (hasBit(typeMask, RecallAnyType.RDATA_DLG) || hasBit(typeMask, RecallAnyType.WDATA_DLG)) {
      this.host.listener()?.recallAny(objectsToKeep);
    }
    if (hasBit(typeMask, RecallAnyType.FILE_LAYOUT)) this.host.listener()?.layouts?.recallAny(objectsToKeep);
  }

  private recallLayouts(args: ArgsOf<typeof CB_LAYOUTRECALL>): void {
    if (!this.host.listener()?.layouts?.recall(args)) throw new NfsError(Status.NOMATCHING_LAYOUT);
  }

  private notifyDevices(notices: ArgsOf<typeof CB_NOTIFY_DEVICEID>): void {
    const layouts = this.host.listener()?.layouts;
    for (const { mask, values } of notices) {
      const reader = new XdrReader(values);
      if (hasBit(mask, DeviceNotice.CHANGE))
        layouts?.deviceChanged(deviceChanged.read(reader).deviceId, false);
      if (hasBit(mask, DeviceNotice.DELETE))
        layouts?.deviceChanged(deviceDeleted.read(reader).deviceId, true);
    }
  }
}

function slotCount(session: Session): number {
  return Math.min(session.terms.back.maxRequests, BACK_CHANNEL.maxRequests);
}
