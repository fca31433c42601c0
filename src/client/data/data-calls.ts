// The calls that move file data, in the best form that the server has.
import type { Advice } from '../../base/advice.ts';
import { type ByteString, NO_BYTES } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Description, Request, ResultOf } from '../../protocol/operation.ts';
import { READ, Stable, WRITE } from '../../protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import type { Bitmap } from '../../protocol/types.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { CompoundSender, Priority, SendOptions } from '../compound-sender.ts';
import { AdviceCalls, flagsOf, withoutInferred } from './advice-calls.ts';
import { DataCapabilities, type IoTarget } from './data-capabilities.ts';

export type { IoTarget };

export interface ReadOutcome {
  readonly count: number;
  readonly eof: boolean;
}

export interface WriteOutcome {
  readonly count: number;
  readonly stable: boolean;
  /** stable_how4. */
  readonly committed: number;
  readonly verifier: ByteString;
  /** The results of the requests that followed the write. */
  readonly after: readonly unknown[];
}

/** A smaller transfer without advice gains nothing from the draft's form, and is not worth a probe. */
const LARGE_TRANSFER = 256 * 1024;

function landed(data: Buffer | undefined, eof: boolean, into: Buffer): ReadOutcome {
  if (!data) return { count: 0, eof };
  if (data.length > into.length) throw new ErrnoError('EIO', 'the server sent more data than was asked for');
  if (data.buffer !== into.buffer || data.byteOffset !== into.byteOffset) data.copy(into);
  return { count: data.length, eof };
}

function stored(written: ResultOf<typeof WRITE>, sent: number, after: readonly unknown[]): WriteOutcome {
  if (written.count > sent) throw new ErrnoError('EIO', 'the server wrote more data than it was sent');
  return {
    count: written.count,
    stable: written.committed === Stable.FILE_SYNC,
    committed: written.committed,
    verifier: written.verifier,
    after,
  };
}

export class DataCalls {
  readonly client: CompoundSender;
  readonly capabilities: DataCapabilities;
  readonly advice: AdviceCalls;

  constructor(client: CompoundSender, options: { readonly extensions: boolean }) {
    this.client = client;
    this.capabilities = new DataCapabilities(client, options.extensions);
    this.advice = new AdviceCalls(client, this.capabilities);
  }

  async read(
    target: IoTarget,
    offset: bigint,
    into: Buffer,
    advice: Advice,
    priority: Priority,
  ): Promise<ReadOutcome> {
    const options = { priority, sink: into, stripeOf: target.stripeOf };
    const count = into.length;
    if (this.wantsDraft(READ_WITH_ADVICE, advice, count)) {
      const results = await this.sendDraft(READ_WITH_ADVICE, target, options, () => [
        READ_WITH_ADVICE({
          stateid: target.stateid(false, offset, count),
          offset,
          flags: flagsOf(advice),
          count: BigInt(count),
        }),
      ]);
      if (results) {
        const { data, eof, flags } = results[0] as ResultOf<typeof READ_WITH_ADVICE>;
        this.advice.heardFlags(advice, flags);
        return landed(data[0], eof, into);
      }
    }
    const results = await this.sendPlain(target, offset, withoutInferred(advice), options, () => [
      PUTFH(target.fileHandle),
      READ({ stateid: target.stateid(false, offset, count), offset, count }),
    ]);
    const { data, eof } = results[1] as ResultOf<typeof READ>;
    return landed(data, eof, into);
  }

  /**
   * `after` are optional requests on the same file, for the same COMPOUND. `layout` is for a pNFS data server: LAYOUT_SYNC4
   * where it has that, and else FILE_SYNC4.
   */
  async write(
    target: IoTarget,
    offset: bigint,
    data: readonly Buffer[],
    stable: boolean | 'layout',
    advice: Advice,
    priority: Priority,
    after: readonly Request[],
  ): Promise<WriteOutcome> {
    const options = { priority, stripeOf: target.stripeOf };
    const how = stable ? Stable.FILE_SYNC : Stable.UNSTABLE;
    const length = totalLength(data);
    if (this.wantsDraft(WRITE_WITH_ADVICE, advice, stable === 'layout' ? LARGE_TRANSFER : length)) {
      const results = await this.sendDraft(WRITE_WITH_ADVICE, target, options, () => {
        const stateid = target.stateid(true, offset, length);
        const write = WRITE_WITH_ADVICE({
          stable: stable === 'layout' ? Stable.LAYOUT_SYNC : how,
          stateid,
          offset,
          flags: flagsOf(advice),
          data: [data],
        });
        // Its reply has no verifier. That of an empty WRITE before it can only be too old, which is safe.
        return stable
          ? [write, ...after]
          : [WRITE({ stateid, offset, stable: how, data: [] }), write, ...after];
      });
      if (results) {
        const verifier = stable ? NO_BYTES : (results.shift() as ResultOf<typeof WRITE>).verifier;
        const { count, committed, flags } = results.shift() as ResultOf<typeof WRITE_WITH_ADVICE>;
        if (stable && committed !== how && committed !== Stable.LAYOUT_SYNC)
          throw new ErrnoError('EIO', 'the server did not make a write stable');
        this.advice.heardFlags(advice, flags);
        return stored({ count: Number(count), committed, verifier }, length, results);
      }
    }
    const [, written, ...rest] = await this.sendPlain(
      target,
      offset,
      withoutInferred(advice),
      options,
      () => [
        PUTFH(target.fileHandle),
        WRITE({ stateid: target.stateid(true, offset, length), offset, stable: how, data }),
        ...after,
      ],
    );
    return stored(written as ResultOf<typeof WRITE>, length, rest);
  }

  /** For what the cache has inferred. Never rejects. */
  async advise(target: IoTarget, offset: bigint, length: bigint, advice: Advice): Promise<void> {
    await this.advice.advise(target, offset, length, advice, 'bulk');
  }

  private wantsDraft(operation: Description, advice: Advice, length: number): boolean {
    return (advice !== 0 || length >= LARGE_TRANSFER) && this.capabilities.known(operation) !== false;
  }

  /** Yields the results of `requests`, or `undefined` if the server lacks `operation`. */
  private async sendDraft(
    operation: Description,
    target: IoTarget,
    options: SendOptions,
    requests: () => readonly Request[],
  ): Promise<unknown[] | undefined> {
    const { capabilities, client } = this;
    if (!capabilities.known(operation) && !(await capabilities.has(operation, target))) return undefined;
    const results = await capabilities.using(operation, () =>
      client.send(target.credential, () => [PUTFH(target.fileHandle), ...requests()], options),
    );
    return results?.slice(1);
  }

  /** Yields the results of `requests`. Advice that has changed goes after the first of them, a PUTFH. */
  private sendPlain(
    target: IoTarget,
    offset: bigint,
    advice: Advice,
    options: SendOptions,
    requests: () => readonly Request[],
  ): Promise<unknown[]> {
    const { client } = this;
    if (!this.advice.isNews(target, advice)) return client.send(target.credential, requests, options);
    return this.advice.prefix(target, offset, advice).then(async (prefix) => {
      if (!prefix) return client.send(target.credential, requests, options);
      const results = await client.send(target.credential, () => requests().toSpliced(1, 0, prefix), options);
      const [hints] = results.splice(1, 1) as (Bitmap | undefined)[];
      if (hints) this.advice.heardHints(advice, hints);
      return results;
    });
  }
}
