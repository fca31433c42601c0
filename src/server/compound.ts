// Runs one COMPOUND (RFC 8881 section 16.2), and keeps its reply for a retry.
import type { ByteString } from '../base/byte-string.ts';
import { messageOf } from '../base/log.ts';
import { encodeFailure, encodeReply, encodeSuccess, readCallHeader } from '../protocol/compound.ts';
import { ILLEGAL, SEQUENCE } from '../protocol/operations/session.ts';
import { NfsError, Status, statusName } from '../protocol/status.ts';
import { NFS_PROGRAM, NFS_VERSION, Procedure } from '../protocol/types.ts';
import { type IncomingCall, RpcError } from '../rpc/channel.ts';
import type { Encoded } from '../xdr/writer.ts';
import { type CompoundStep, Context } from './context.ts';
import { decodeSteps } from './decode-steps.ts';
import type { Instance } from './instance.ts';
import { refuse, statusOf } from './refusal.ts';
import { cachedReply } from './state/cached-reply.ts';
import { addWork } from './tag-counts.ts';

/** The two hooks through which tests make the server misbehave. */
export interface FaultHooks {
  aroundCall(context: Context, run: () => Promise<Encoded>): Promise<Encoded | undefined>;
  aroundStep(context: Context, step: CompoundStep): unknown;
}

/** An accepted RPC reply under AUTH_SYS, then the COMPOUND's status, tag length and count. */
const REPLY_HEADERS = 24 + 12;
/** Enough for the result of any operation that changes something, so none runs and then cannot say so. */
const ROOM_FOR_A_CHANGE = 136;
const SESSIONLESS = new Set([
  'BIND_CONN_TO_SESSION',
  'CREATE_SESSION',
  'DESTROY_CLIENTID',
  'DESTROY_SESSION',
  'EXCHANGE_ID',
  'SEQUENCE_QUERY',
]);

function whole(bytes: Buffer): Encoded {
  return { parts: [bytes], length: bytes.length, payload: undefined };
}

/** Section 18.46.3, and section 2.1.3 of the calibration draft. */
function checkPosition(
  { steps, index, count, sequenced, server }: Context,
  { operation }: CompoundStep,
): void {
  const { opName } = operation;
  if (operation === ILLEGAL) return;
  if (operation === SEQUENCE) {
    if (index > 0) refuse(Status.SEQUENCE_POS);
  } else if (opName === 'SEQUENCE_QUERY') {
    if (steps.some((other) => other.operation !== operation)) refuse(Status.NOT_ONLY_OP);
    if (count > server.settings.limits.operations) refuse(Status.TOO_MANY_OPS);
  } else if (!sequenced || opName === 'BIND_CONN_TO_SESSION') {
    if (!SESSIONLESS.has(opName)) refuse(Status.OP_NOT_IN_SESSION);
    if (count > 1) refuse(Status.NOT_ONLY_OP);
  }
}

function checkLength({ sequenced }: Context, length: number): void {
  sequenced?.session.checkReplyLength(length, sequenced.cacheThis);
}

function failureStatus({ server }: Context, { operation }: CompoundStep, error: unknown): number {
  const status = statusOf(error);
  if (status !== undefined) return status;
  server.settings.log.error(`${operation.opName} failed inside the server: ${messageOf(error)}`);
  return Status.SERVERFAULT;
}

async function runSteps(context: Context, tag: ByteString, hooks: FaultHooks): Promise<Encoded> {
  const { server, steps } = context;
  const results: Encoded[] = [];
  let status: number = Status.OK;
  let length = REPLY_HEADERS + Math.ceil(tag.length / 4) * 4;
  for (const step of steps) {
    context.index = results.length;
    try {
      if (context.replay && step.operation !== ILLEGAL) refuse(Status.RETRY_UNCACHED_REP);
      if (server.stopped) refuse(Status.SERVERFAULT);
      checkPosition(context, step);
      if (!step.undecodable && step.operation.changes(step.args))
        checkLength(context, length + ROOM_FOR_A_CHANGE);
      context.replyLength = length;
      let result = hooks.aroundStep(context, step);
      if (result instanceof Promise) result = await result;
      if (context.unsynced.size > 0) await context.sync();
      if (typeof context.replay === 'object') return context.replay;
      const encoded = encodeSuccess(step.operation, result);
      length += encoded.length;
      if (step.operation !== SEQUENCE) checkLength(context, length);
      results.push(encoded);
    } catch (error) {
      status = failureStatus(context, step, error);
      const named = status === Status.OP_ILLEGAL ? ILLEGAL : step.operation;
      results.push(encodeFailure(named, status, error instanceof NfsError ? error.detail : undefined));
      break;
    }
  }
  context.work.operations = results.length;
  server.settings.log.debug?.(
    `${steps
      .slice(0, results.length)
      .map((step) => step.operation.opName)
      .join(' ')}: ${statusName(status)}`,
  );
  return encodeReply(status, tag, results);
}

async function runCompound(context: Context, tag: ByteString, hooks: FaultHooks): Promise<Encoded> {
  const { server } = context;
  try {
    const reply = await runSteps(context, tag, hooks);
    addWork(server.work, context.work);
    if (!context.sequenced || server.stopped) return reply;
    const { session, slot, slotid, cacheThis, workflowTag } = context.sequenced;
    // A lone SEQUENCE is always answered again in full (section 2.10.6.1.3).
    if (cacheThis || context.count === 1) slot.reply = cachedReply(reply);
    if (cacheThis && session.persistent) server.persistentReplies.save(session.id, slotid, slot);
    if (workflowTag !== undefined) server.tags.add(workflowTag, context.work);
    server.clients.renew(session.client);
    return reply;
  } finally {
    context.releaseFiles();
    if (context.sequenced) {
      context.sequenced.slot.running = false;
      context.sequenced.session.settle(context.sequenced.slot);
    }
  }
}

export async function answer(
  server: Instance,
  call: IncomingCall,
  hooks: FaultHooks,
): Promise<Encoded | undefined> {
  if (call.program !== NFS_PROGRAM) throw new RpcError('PROG_UNAVAIL');
  if (call.version !== NFS_VERSION) throw new RpcError('PROG_MISMATCH', NFS_VERSION, NFS_VERSION);
  if (call.procedure === Procedure.NULL) return whole(Buffer.alloc(0));
  if (call.procedure !== Procedure.COMPOUND) throw new RpcError('PROC_UNAVAIL');
  const { tag, minorVersion, count } = readCallHeader('fore', call.args);
  if ((minorVersion !== 1 && minorVersion !== 2) || minorVersion > server.settings.highestMinorVersion)
    return encodeReply(Status.MINOR_VERS_MISMATCH, tag, []);
  const steps = decodeSteps(call.args, minorVersion, Math.min(count, server.settings.limits.operations));
  const context = new Context(server, call, minorVersion, steps, count);
  const reply = await hooks.aroundCall(context, () => runCompound(context, tag, hooks));
  return server.stopped ? undefined : reply;
}
