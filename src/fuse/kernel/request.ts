// One request from the kernel, from its header to its single reply.
import { constants } from 'node:os';
import type { Credential } from '../../base/credential.ts';
import type { Log } from '../../base/log.ts';
import type { CallerCredentials } from '../../sys/process/proc-status.ts';
import type { Caller, FileSystem, Soon } from '../../vfs/file-system.ts';
import type { Span } from '../../vfs/trace-hooks.ts';
import { totalLength } from '../../xdr/writer.ts';
import { errnoFor } from '../failure.ts';
import { IN_HEADER, OPCODE } from './abi.ts';
import { type Change, changeIn } from './changes.ts';
import type { Device } from './device.ts';
import { type Evidence, evidenceIn, provenGroups } from './group-proofs.ts';
import type { Incoming, Outgoing } from './message.ts';
import type { RepeatedCalls, Resumable } from './repeated-calls.ts';
import type { StaleWalks } from './stale-walks.ts';
import type { WaitingRequest, WaitingRequests } from './waiting-requests.ts';

export interface FuseConnection {
  readonly device: Device;
  readonly waiting: WaitingRequests;
  readonly credentials: CallerCredentials;
  readonly staleWalks: StaleWalks;
  readonly fileSystem: Pick<FileSystem, 'checkedMode'>;
  readonly repeats: RepeatedCalls;
  readonly log: Log;
}

export type FuseHandler = (request: FuseRequest, body: Incoming) => void;
export type FuseHandlers = Partial<Record<keyof typeof OPCODE, FuseHandler>>;

export type Encoder<Result> = (reply: Outgoing, result: Result) => void;
export const noBody: Encoder<unknown> = () => {};

export class FuseRequest implements Caller, WaitingRequest, Resumable {
  /** The kernel's number for it, or for the repeat that has taken it over. */
  unique: number;
  readonly opcode: number;
  readonly node: number;
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
  readonly closes: boolean;
  readonly change: Change | undefined;
  /** Set for a wait that any signal ends. */
  onSignal: (() => void) | undefined = undefined;
  retriesStale = false;
  /** Set while it is traced. It ends before the reply, which may hand the processor to the caller. */
  span: Span | undefined = undefined;
  private readonly connection: FuseConnection;
  private readonly evidence: Evidence | undefined;
  private identity: Credential | undefined = undefined;
  private state: 'new' | 'waiting' | 'suspended' | 'answered' = 'new';
  /** What the call's end leads to, if it came while the request was suspended. */
  private held: (() => void) | undefined = undefined;

  constructor(connection: FuseConnection, message: Incoming) {
    this.connection = connection;
    this.unique = message.headerId(IN_HEADER.unique);
    this.node = message.headerId(IN_HEADER.nodeid);
    this.uid = message.header32(IN_HEADER.uid);
    this.gid = message.header32(IN_HEADER.gid);
    this.pid = message.header32(IN_HEADER.pid);
    this.opcode = message.header32(IN_HEADER.opcode);
    this.closes = this.opcode === OPCODE.FLUSH;
    this.change = changeIn(message);
    this.evidence = evidenceIn(message);
  }

  get answered(): boolean {
    return this.state === 'answered';
  }

  credential(): Credential {
    this.identity ??= this.connection.credentials.of(this.pid, this.uid, this.gid, this);
    return this.identity;
  }

  /** For OPEN and CREATE. */
  endWalk(): void {
    this.retriesStale = this.connection.staleWalks.endsFirstWalk(this.pid);
  }

  provenGroups(): number[] {
    return this.evidence ? provenGroups(this.connection.fileSystem, this, this.evidence) : [];
  }

  /**
   * Replies with a call's result, now or when it comes. If the caller's wait was ended before that, the
   * kernel never hears of the result, and `unclaimed` gets it to undo or make known what it holds.
   */
  answer<Result>(call: Soon<Result>, encode: Encoder<Result>, unclaimed?: (result: Result) => void): void {
    if (!(call instanceof Promise)) {
      this.reply(encode, call);
      return;
    }
    this.when(call, (result) => {
      if (this.answered) unclaimed?.(result);
      else this.reply(encode, result);
    });
  }

  /** Goes on with a call's result, and replies with its failure. */
  when<Result>(call: Promise<Result>, proceed: (result: Result) => void): void {
    if (this.state === 'new') {
      this.state = 'waiting';
      this.connection.waiting.add(this);
    }
    call.then(
      (result) => this.conclude(proceed, result),
      (error: unknown) => this.conclude(this.fail, error),
    );
  }

  /**
   * Programs repeat a call after EINTR, so it is given only where that is harmless. Many also take
   * a `close` with EINTR for a success.
   */
  cutShort(): void {
    const { change } = this;
    this.refuse(this.closes || change?.repeat === 'harmful' ? 'EIO' : 'EINTR');
    if (change?.repeat !== 'joins') return;
    this.state = 'suspended';
    this.connection.repeats.expect(this);
  }

  resume(unique: number): void {
    this.unique = unique;
    this.state = 'waiting';
    this.connection.waiting.add(this);
    this.held?.();
  }

  abandon(): void {
    this.state = 'answered';
    this.held?.();
  }

  reply<Result>(encode: Encoder<Result>, result: Result): void {
    const { device } = this.connection;
    const reply = device.startReply();
    encode(reply, result);
    if (!this.claim()) return;
    this.span?.end(0, typeof result === 'number' ? result : undefined);
    device.journal?.replying(this.unique, this.opcode, this.node, 0, result);
    device.send(reply, this.unique, 0);
    device.journal?.replied(this.unique);
  }

  replyEmpty(): void {
    this.reply(noBody, undefined);
  }

  /** The kernel copies straight from `parts`. */
  replyData(parts: readonly Buffer[]): void {
    if (!this.claim()) return;
    this.span?.end(0, totalLength(parts));
    const { device } = this.connection;
    device.journal?.replying(this.unique, this.opcode, this.node, 0);
    device.sendData(this.unique, parts);
    device.journal?.replied(this.unique);
  }

  refuse(code: keyof typeof constants.errno): void {
    this.replyErrno(constants.errno[code]);
  }

  fail(error: unknown): void {
    this.replyErrno(errnoFor(error, this.connection.log));
  }

  private conclude<Outcome>(proceed: (this: FuseRequest, outcome: Outcome) => void, outcome: Outcome): void {
    if (this.state === 'suspended') {
      this.held = (): void => {
        this.held = undefined;
        this.conclude(proceed, outcome);
      };
      this.connection.repeats.ended(this);
      return;
    }
    try {
      proceed.call(this, outcome);
    } catch (error) {
      this.fail(error);
    }
  }

  private replyErrno(errno: number): void {
    const { device, staleWalks } = this.connection;
    if (errno === constants.errno.ESTALE) staleWalks.note(this.pid);
    if (!this.claim()) return;
    this.span?.end(errno);
    device.journal?.replying(this.unique, this.opcode, this.node, errno);
    device.send(device.startReply(), this.unique, -errno);
    device.journal?.replied(this.unique);
  }

  /** Whether the one reply is still to be sent; it then must be. */
  private claim(): boolean {
    // A reply that bypasses `conclude` cannot be kept for a repeat.
    if (this.state === 'suspended') this.connection.repeats.abandon(this);
    if (this.state === 'answered') return false;
    if (this.state === 'waiting') this.connection.waiting.remove(this);
    this.state = 'answered';
    return true;
  }
}
