// The calls that move file data, in the best form that the server has.
import type { Advice } from '../base/advice.ts';
import type { ByteString } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import { ErrnoError } from '../base/errors.ts';
import type { Request } from '../protocol/operation.ts';
import { READ, Stable, WRITE } from '../protocol/operations/data.ts';
import { PUTFH } from '../protocol/operations/names.ts';
import type { FileHandle, Stateid } from '../protocol/types.ts';
import { totalLength } from '../xdr/writer.ts';
import type { CompoundSender, Priority } from './compound-sender.ts';

/** A file, and whose rights and state its I/O uses. */
export interface IoTarget {
  readonly fileHandle: FileHandle;
  readonly credential: Credential;
  /** Asked before each attempt. Throws if the I/O must not happen, as under a lost lock. */
  stateid(writing: boolean): Stateid;
}

export interface WriteOutcome {
  readonly count: number;
  readonly stable: boolean;
  readonly verifier: ByteString;
  /** The results of the requests that followed the write. */
  readonly after: readonly unknown[];
}

export class DataCalls {
  private readonly client: CompoundSender;

  constructor(client: CompoundSender, _options: { readonly extensions: boolean }) {
    this.client = client;
  }

  async read(
    target: IoTarget,
    offset: bigint,
    into: Buffer,
    _advice: Advice,
    priority: Priority,
  ): Promise<{ count: number; eof: boolean }> {
    const [, { data, eof }] = await this.client.send(
      target.credential,
      () => [PUTFH(target.fileHandle), READ({ stateid: target.stateid(false), offset, count: into.length })],
      { priority, sink: into, borrowsMemory: true },
    );
    if (data.length > into.length)
      throw new ErrnoError('EIO', 'the server sent more data than was asked for');
    if (data.buffer !== into.buffer || data.byteOffset !== into.byteOffset) data.copy(into);
    return { count: data.length, eof };
  }

  /** `after` are optional requests on the same file, for the same COMPOUND. */
  async write(
    target: IoTarget,
    offset: bigint,
    data: readonly Buffer[],
    stable: boolean,
    _advice: Advice,
    priority: Priority,
    after: readonly Request[],
  ): Promise<WriteOutcome> {
    const how = stable ? Stable.FILE_SYNC : Stable.UNSTABLE;
    const [, written, ...rest] = await this.client.send(
      target.credential,
      () => [
        PUTFH(target.fileHandle),
        WRITE({ stateid: target.stateid(true), offset, stable: how, data }),
        ...after,
      ],
      { priority, borrowsMemory: true },
    );
    if (written.count > totalLength(data))
      throw new ErrnoError('EIO', 'the server wrote more data than it was sent');
    return {
      count: written.count,
      stable: written.committed === Stable.FILE_SYNC,
      verifier: written.verifier,
      after: rest,
    };
  }

  /** Tells the server, if it listens to advice. Never rejects. */
  async advise(_target: IoTarget, _offset: bigint, _length: bigint, _advice: Advice): Promise<void> {}
}
