// An in-process server on a manual clock, and a client that sends exactly the operations it is given.
import assert from 'node:assert/strict';
import { chmodSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { type ByteString, NO_BYTES } from '../../src/base/byte-string.ts';
import { userCredential } from '../../src/base/credential.ts';
import {
  decodeReply,
  encodeCall,
  encodeFailure,
  encodeReply,
  encodeSuccess,
  readCallHeader,
} from '../../src/protocol/compound.ts';
import type { Request, Results } from '../../src/protocol/operation.ts';
import * as callbacks from '../../src/protocol/operations/callbacks.ts';
import { CB_LAYOUTRECALL, CB_NOTIFY_DEVICEID } from '../../src/protocol/operations/layouts.ts';
import { GETFH, LOOKUP, PUTFH, PUTROOTFH } from '../../src/protocol/operations/names.ts';
import {
  CREATE_SESSION,
  EXCHANGE_ID,
  RECLAIM_COMPLETE,
  SEQUENCE,
  SessionFlag,
} from '../../src/protocol/operations/session.ts';
import { LOCK, LockType, OPEN, ShareAccess, Want } from '../../src/protocol/operations/state.ts';
import { hasStatus, NfsError, Status, statusName } from '../../src/protocol/status.ts';
import { CALLBACK_PROGRAM, MAX_UINT64, NFS_PROGRAM } from '../../src/protocol/types.ts';
import { authSys } from '../../src/rpc/auth/auth-sys.ts';
import type { Channel, IncomingCall } from '../../src/rpc/channel.ts';
import { connector } from '../../src/rpc/endpoint.ts';
import type { Dialer } from '../../src/rpc/transport.ts';
import { instantDisk } from '../../src/server/files/disk.ts';
import { PERSONALITIES } from '../../src/server/quirks/catalogue.ts';
import { type ServerOptions, startServer } from '../../src/server/server.ts';
import { manualClock } from '../rpc/manual-clock.ts';
import { memoryDialer } from '../rpc/memory-transport.ts';

export { settle } from '../rpc/manual-clock.ts';

export const LEASE = 90_000;
export const b = (text: string) => text as ByteString;
export const root = userCredential(0, 0);
export const alice = userCredential(1501, 1501);
export const bob = userCredential(1502, 1502);
export const CHANNEL = {
  headerPadSize: 0,
  maxRequestSize: 1 << 21,
  maxResponseSize: 1 << 21,
  maxResponseSizeCached: 4096,
  maxOperations: 16,
  maxRequests: 8,
  rdmaIrd: undefined,
};

/** The name of the status that a call ends with, such as `NOENT`. */
export async function outcome(call: Promise<unknown>) {
  try {
    await call;
    return 'OK';
  } catch (error) {
    if (error instanceof NfsError) return statusName(error.status).replace('NFS4ERR_', '');
    throw error;
  }
}

/** Lets a test see whether a call has been answered yet. */
export function pending<T>(call: Promise<T>) {
  const watched = { done: false, result: call };
  call.finally(() => Object.assign(watched, { done: true })).catch(() => {});
  return watched;
}

export function scratchDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'nfs41-server-'));
  chmodSync(directory, 0o777);
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export const at = (path: string) => [
  PUTROOTFH(),
  ...path
    .split('/')
    .filter(Boolean)
    .map((name) => LOOKUP(b(name))),
];

let peers = 0;

export class Peer {
  name = `peer ${++peers}`;
  verifier = b('verifier');
  minorVersion: 1 | 2 = 2;
  exchangeFlags = 0;
  sessionFlags: number = SessionFlag.CONN_BACK_CHAN;
  attrs = CHANNEL;
  backAttrs = CHANNEL;
  user = root;
  channel!: Channel;
  clientid = 0n;
  sessionId = NO_BYTES;
  sequenceids: number[] = [];
  statusFlags = 0;
  /** Every callback that was accepted, CB_SEQUENCE too. */
  readonly callbacks: { opName: string; args: unknown }[] = [];
  readonly callbackSequenceids: number[] = [];
  /** Answers a callback other than CB_SEQUENCE, or throws an NfsError. */
  onCallback: (opName: string) => unknown = () => undefined;

  constructor(readonly dialer: Dialer) {}

  async dial() {
    this.channel = await connector(this.dialer, authSys('test'))((call) => this.answer(call));
  }

  async send<const T extends readonly Request[]>(requests: T, user = this.user) {
    const args = encodeCall('fore', NO_BYTES, this.minorVersion, requests);
    const call = {
      program: NFS_PROGRAM,
      version: 4,
      procedure: 1,
      credential: user,
      args,
      resultsLimit: 1 << 21,
    };
    const { results, failure } = decodeReply(await this.channel.call(call), requests);
    if (requests[0]?.operation === SEQUENCE && results[0]) {
      this.statusFlags = (results[0] as { statusFlags: number }).statusFlags;
    }
    if (failure) throw failure;
    return results as Results<T>;
  }

  /** The next SEQUENCE of a slot. Sending one twice is a retry. */
  sequence(slotid = 0, cacheThis = false) {
    const sequenceid = (this.sequenceids[slotid] ?? 0) + 1;
    this.sequenceids[slotid] = sequenceid;
    return SEQUENCE({ sessionId: this.sessionId, sequenceid, slotid, highestSlotid: slotid, cacheThis });
  }

  /** Sends the requests after a SEQUENCE, and returns the result of the last. */
  async call<R>(before: readonly Request[], last: Request<R>, { user = this.user, slot = 0 } = {}) {
    return (await this.send([this.sequence(slot), ...before, last], user)).at(-1) as R;
  }

  async renew() {
    await this.send([this.sequence()]);
    return this.statusFlags;
  }

  async exchangeId() {
    const { verifier, exchangeFlags: flags } = this;
    const [result] = await this.send([
      EXCHANGE_ID({
        verifier,
        ownerId: b(this.name),
        flags,
        stateProtect: { kind: 'none' },
        implementation: undefined,
      }),
    ]);
    this.clientid = result.clientid;
    return result;
  }

  async createSession(sequenceid: number) {
    const [result] = await this.send([
      CREATE_SESSION({
        clientid: this.clientid,
        sequenceid,
        flags: this.sessionFlags,
        fore: this.attrs,
        back: this.backAttrs,
        callbackProgram: CALLBACK_PROGRAM,
        callbackSecurity: [{ kind: 'none' }],
      }),
    ]);
    this.sessionId = result.sessionId;
    this.sequenceids = [];
    this.callbackSequenceids.length = 0;
    return result;
  }

  /** A new connection and session. With `reclaiming`, RECLAIM_COMPLETE is left to the test. */
  async connect({ reclaiming = false } = {}) {
    await this.dial();
    const session = await this.createSession((await this.exchangeId()).sequenceid);
    if (!reclaiming)
      await this.finishReclaim().catch((error) => assert(hasStatus(error, Status.NOTSUPP), error));
    return session;
  }

  finishReclaim() {
    return this.call([], RECLAIM_COMPLETE({ oneFs: false }));
  }

  handle(path: string) {
    return this.call(at(path), GETFH());
  }

  openRequest(
    claim: object,
    { access = ShareAccess.BOTH, deny = 0, want = Want.NO_DELEG, owner = 'owner', how }: OpenOptions = {},
  ) {
    return OPEN({
      seqid: 0,
      shareAccess: access | want,
      shareDeny: deny,
      owner: { clientid: this.clientid, owner: b(owner) },
      how: how ? { kind: 'create', how: how as never } : { kind: 'noCreate' },
      claim: claim as never,
    });
  }

  /** Opens a name in the root. `on` puts the file's handle before another operation. */
  async open(name: string, options: OpenOptions = {}) {
    const request = this.openRequest({ kind: 'null', name }, options);
    const [, , opened, handle] = await this.send(
      [this.sequence(options.slot), PUTROOTFH(), request, GETFH()],
      options.user,
    );
    return { ...opened, handle, on: [PUTFH(handle)] };
  }

  lock(file: Pick<Opened, 'on' | 'stateid'>, offset = 0n, length = MAX_UINT64, options: LockOptions = {}) {
    const { lockType = LockType.WRITE, reclaim = false, owner = 'locker' } = options;
    const locker = {
      kind: 'new',
      openSeqid: 0,
      openStateid: file.stateid,
      lockSeqid: 0,
      owner: { clientid: this.clientid, owner: b(owner) },
    } as const;
    return this.call(file.on, LOCK({ lockType, reclaim, offset, length, locker }));
  }

  called(opName: string) {
    return this.callbacks.filter((callback) => callback.opName === opName).map(({ args }) => args);
  }

  private async answer({ args: reader }: IncomingCall) {
    const known = Object.values({
      ...callbacks,
      CB_LAYOUTRECALL,
      CB_NOTIFY_DEVICEID,
      CB_SEQUENCE_QUERY: callbacks.CB_SEQUENCE_QUERY[this.minorVersion],
    });
    const { tag, count } = readCallHeader('back', reader);
    const results = [];
    while (results.length < count) {
      const code = reader.u32();
      const operation = known.find((one) => one.code === code) as typeof callbacks.CB_SEQUENCE;
      const args = operation.args.read(reader);
      try {
        const sequenceid = this.callbackSequenceids[args.slotid] ?? 0;
        if (operation === callbacks.CB_SEQUENCE) {
          if (args.sequenceid === sequenceid) throw new NfsError(Status.RETRY_UNCACHED_REP);
          if (args.sequenceid !== sequenceid + 1) throw new NfsError(Status.SEQ_MISORDERED);
          this.callbackSequenceids[args.slotid] = args.sequenceid;
        }
        this.callbacks.push({ opName: operation.opName, args });
        const own = {
          CB_SEQUENCE: { ...args, targetHighestSlotid: 7 },
          CB_SEQUENCE_QUERY: { ...args, sequenceid },
        };
        results.push(
          encodeSuccess(operation, own[operation.opName] ?? (await this.onCallback(operation.opName))),
        );
      } catch (error) {
        const { status } = error as NfsError;
        return encodeReply(status, tag, [...results, encodeFailure(operation, status)]);
      }
    }
    return encodeReply(Status.OK, tag, results);
  }
}

export type Opened = Awaited<ReturnType<Peer['open']>>;
type OpenOptions = Partial<{
  access: number;
  deny: number;
  want: number;
  owner: string;
  how: object;
  slot: number;
  user: typeof root;
}>;
type LockOptions = Partial<{ lockType: number; reclaim: boolean; owner: string }>;

/** The test fails if the server logs an error, which it does for any fault of its own. */
export async function setUp(options: Partial<ServerOptions> = {}) {
  const directory = options.directory ?? scratchDirectory();
  const clock = manualClock();
  const [lines, errors]: string[][] = [[], []];
  const note = (line: string) => lines.push(line);
  const log = { error: (line: string) => errors.push(line), warning: note, info: note };
  const server = await startServer({
    directory,
    clock,
    log,
    disk: instantDisk,
    rootSquash: false,
    ...options,
  });
  onTestFinished(async () => {
    await server.close();
    expect(errors).toEqual([]);
  });
  const quirks = [...(options.like ? PERSONALITIES[options.like] : []), ...(options.quirks ?? [])];
  const minorVersion = quirks.includes('no-4.2') ? 1 : 2;
  const newPeer = (settings: Partial<Peer> = {}) =>
    Object.assign(new Peer(memoryDialer(server.acceptor)), { minorVersion }, settings);
  const connect = async (settings: Partial<Peer> = {}) => {
    const peer = newPeer(settings);
    await peer.connect();
    return peer;
  };
  const path = (name: string) => join(directory, name);
  return {
    server,
    faults: server.faults,
    clock,
    lines,
    path,
    newPeer,
    connect,
    peer: await connect(),
    read: (name: string) => readFileSync(path(name), 'latin1'),
    write(name: string, content: string | Buffer = '', mode = 0o666) {
      writeFileSync(path(name), content);
      chmodSync(path(name), mode);
    },
  };
}
