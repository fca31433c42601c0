import { bytesOf } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import type { Attributes } from '../protocol/attributes.ts';
import type { Description } from '../protocol/operation.ts';
import { Status } from '../protocol/status.ts';
import { type ChangeInfo, CURRENT_STATEID, type MinorVersion, type Stateid } from '../protocol/types.ts';
import type { IncomingCall } from '../rpc/channel.ts';
import type { Encoded } from '../xdr/writer.ts';
import type { ExportFile } from './files/export-file.ts';
import { callerOf } from './files/permissions.ts';
import type { Instance } from './instance.ts';
import type { Placement } from './pnfs/striping.ts';
import { refuse } from './refusal.ts';
import type { ClientRecord, ServerSession } from './state/client.ts';
import type { ReplySlot } from './state/session.ts';
import type { WorkCounts } from './tag-counts.ts';

export interface Handler {
  readonly operation: Description;
  run(context: Context, args: unknown): unknown;
}

export function handler<A, R>(
  operation: Description<A, R>,
  run: (context: Context, args: A) => NoInfer<R> | Promise<NoInfer<R>>,
): Handler {
  return { operation, run } as Handler;
}

/** One operation of a COMPOUND, decoded. One that cannot be decoded has a `run` that refuses. */
export interface CompoundStep {
  readonly operation: Description;
  readonly args: unknown;
  readonly run: Handler['run'];
  /** Where its arguments end in the call. */
  readonly end: number;
  readonly undecodable?: true;
}

/** What SEQUENCE set up. */
export interface Sequenced {
  readonly session: ServerSession;
  readonly slot: ReplySlot;
  readonly slotid: number;
  readonly cacheThis: boolean;
  /** The tag when the call arrived: a later SET_WORKFLOW_TAG does not reach back. */
  workflowTag: bigint | undefined;
}

/** A file handle and its stateid are saved, restored and replaced together (RFC 8881 section 16.2.3.1.2). */
export interface Cursor {
  readonly file: ExportFile;
  readonly stateid: Stateid | undefined;
  /** On a data server, whose handles name a stripe of the file. */
  readonly place?: Placement;
}

/** The state of one COMPOUND while it runs. */
export class Context {
  readonly server: Instance;
  readonly call: IncomingCall;
  readonly caller: Credential;
  readonly minorVersion: MinorVersion;
  readonly steps: readonly CompoundStep[];
  /** As the call's header gave it; `steps` is shorter if one of them cannot be decoded. */
  readonly count: number;
  index = 0;
  sequenced: Sequenced | undefined;
  /** Set by SEQUENCE for a retry: the reply that the first run got, if it was kept. */
  replay: Encoded | 'uncached' | undefined;
  current: Cursor | undefined;
  saved: Cursor | undefined;
  /** Bytes of the reply so far. */
  replyLength = 0;
  readonly work: WorkCounts = { operations: 0, bytesRead: 0, bytesWritten: 0 };
  /** To be put on stable storage before the operation's result counts. */
  readonly unsynced = new Set<ExportFile>();
  /** Set by quirks, to change what is said of a file. */
  show: ((values: Attributes, file: ExportFile) => void) | undefined;
  private readonly held: ExportFile[] = [];

  constructor(
    server: Instance,
    call: IncomingCall,
    minorVersion: MinorVersion,
    steps: readonly CompoundStep[],
    count: number,
  ) {
    this.server = server;
    this.call = call;
    this.caller = callerOf(call.credential, server.settings.rootSquash);
    this.minorVersion = minorVersion;
    this.steps = steps;
    this.count = count;
  }

  get sequence(): Sequenced {
    return this.sequenced ?? refuse(Status.OP_NOT_IN_SESSION);
  }

  get client(): ClientRecord {
    return this.sequence.session.client;
  }

  /** Bytes left in the reply. */
  get room(): number {
    return this.sequence.session.fore.maxResponseSize - this.replyLength;
  }

  get file(): ExportFile {
    return this.current?.file ?? refuse(Status.NOFILEHANDLE);
  }

  get savedFile(): ExportFile {
    return this.saved?.file ?? refuse(Status.NOFILEHANDLE);
  }

  /** Takes over a reference, and releases it when the COMPOUND ends. */
  hold(file: ExportFile): ExportFile {
    this.held.push(file);
    return file;
  }

  moveTo(file: ExportFile): void {
    this.current = { file, stateid: undefined };
  }

  /** Makes a stateid that an operation returns the current one. */
  setStateid(stateid: Stateid): Stateid {
    this.current = { file: this.file, stateid };
    return stateid;
  }

  /** Puts the cursor's stateid in place of the special one that stands for it. */
  resolve(stateid: Stateid, cursor: Cursor | undefined = this.current): Stateid {
    if (stateid.seqid !== CURRENT_STATEID.seqid || stateid.other !== CURRENT_STATEID.other) return stateid;
    return cursor?.stateid ?? refuse(Status.BAD_STATEID);
  }

  requireWritable(): void {
    if (this.server.settings.readOnly) refuse(Status.ROFS);
  }

  /** Runs a change to a file that must be stable before the reply. */
  change(file: ExportFile, change: () => void): ChangeInfo {
    const info = this.server.changes.during(file, change);
    this.unsynced.add(file);
    return info;
  }

  async sync(): Promise<void> {
    const { disk, random } = this.server.settings;
    const descriptors = [...this.unsynced].flatMap((file) => file.syncable ?? []);
    this.unsynced.clear();
    for (const outcome of await Promise.allSettled(descriptors.map((descriptor) => disk.sync(descriptor)))) {
      if (outcome.status === 'fulfilled') continue;
      // The kernel reports a failed write-back once, so every client must learn to write again.
      this.server.writeVerifier = bytesOf(random(8));
      throw outcome.reason;
    }
  }

  /** Between the pieces of a long operation. */
  async pause(): Promise<void> {
    await this.server.settings.disk.pause();
    if (this.server.stopped) refuse(Status.SERVERFAULT);
  }

  releaseFiles(): void {
    for (const file of this.held.splice(0)) file.release();
  }
}
