// Sends many small, independent operations in few round trips: many to a COMPOUND, and many COMPOUNDs
// at once. An operation may be sent twice, so that must be harmless.
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Request } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { NfsError } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { CompoundSender, Send } from '../compound-sender.ts';
import type { CallOptions } from './call.ts';

/** Half the usual slots, so that a recall leaves room for other calls. */
const CALLS_AT_ONCE = 32;
/** An operation's number and status. */
const OPERATION_HEADER = 8;
/** The reply's headers, and room for the longest result of one operation, which knfsd demands before it runs it. */
const REPLY_RESERVE = 640;

export interface BatchItem<R = unknown> {
  readonly credential: Credential;
  readonly fileHandle: FileHandle;
  /** The most that the arguments take, and what a successful result usually does. */
  readonly bytes: { readonly args: number; readonly result: number };
  /** Asked before each attempt. */
  wanted(): boolean;
  request(): Request<R>;
  /** Called once. There is no result if it was refused, timed out or was no longer wanted. It may add items. */
  settled(result: R | undefined): void;
  /** Another way to the same result, for when the server has refused the request. It may throw as `send` does. */
  instead?(refusal: NfsError): Promise<R | undefined>;
  /** Hears a result that came after a soft mount gave up. */
  late(result: R): void;
}

/** Thrown out of a COMPOUND's function, before anything is sent, when its items have changed. */
class Regroup extends Error {}

/** Stacks, by the credential's key. None is empty. */
type Backlog = Map<string, BatchItem[]>;

/** Items for one file share a PUTFH. `places` has each item's index among the requests. */
function layOut(batch: readonly BatchItem[]): { requests: Request[]; places: number[] } {
  const requests: Request[] = [];
  const places = batch.map((item, index) => {
    if (item.fileHandle !== batch[index - 1]?.fileHandle) requests.push(PUTFH(item.fileHandle));
    return requests.push(item.request()) - 1;
  });
  return { requests, places };
}

async function lastResort(item: BatchItem, error: unknown): Promise<unknown> {
  try {
    return error instanceof NfsError && item.wanted() ? await item.instead?.(error) : undefined;
  } catch (next) {
    if (next instanceof ErrnoError) return undefined;
    throw next;
  }
}

export class BatchSender {
  private readonly client: Pick<CompoundSender, 'limits'>;
  private readonly send: Send;
  private readonly backlogs: Record<'first' | 'last', Backlog> = { first: new Map(), last: new Map() };
  private running = 0;
  private failure: { readonly error: unknown } | undefined = undefined;
  private finish: () => void = (): void => {};

  constructor(client: Pick<CompoundSender, 'limits'>, send: Send) {
    this.client = client;
    this.send = send;
  }

  /** Nothing that is to go `last` is sent while an item that is to go `first` waits. */
  add<R>(item: BatchItem<R>, place: 'first' | 'last' = 'first'): void {
    const backlog = this.backlogs[place];
    const stack = backlog.get(item.credential.key);
    if (stack) stack.push(item);
    else backlog.set(item.credential.key, [item]);
  }

  /** Resolves when every item is settled. An error that is no refusal is thrown once all calls have ended. */
  async run(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.finish = resolve;
      this.pump();
    });
    if (this.failure) throw this.failure.error;
  }

  private pump(): void {
    const { first, last } = this.backlogs;
    while (!this.failure && this.running < CALLS_AT_ONCE && first.size + last.size > 0) {
      const place = first.size > 0 ? 'first' : 'last';
      const batch = this.take(this.backlogs[place]);
      if (batch.length === 0) continue;
      this.running++;
      void this.sendBatch(batch, place)
        .catch((error: unknown) => {
          this.failure ??= { error };
        })
        .then(() => {
          this.running--;
          this.pump();
        });
    }
    if (this.running === 0) this.finish();
  }

  /** As many items of one credential as fit, and one in any case. */
  private take(backlog: Backlog): BatchItem[] {
    const [key, stack] = backlog.entries().next().value as [string, BatchItem[]];
    let { operations, writeBytes: args, cachedReplyBytes: results } = this.client.limits;
    const batch: BatchItem[] = [];
    for (let item = stack.at(-1); item; item = stack.at(-1)) {
      if (!item.wanted()) {
        stack.pop();
        item.settled(undefined);
        continue;
      }
      const count = item.fileHandle === batch.at(-1)?.fileHandle ? 1 : 2;
      operations -= count;
      args -= count * OPERATION_HEADER + item.bytes.args + (count - 1) * item.fileHandle.length;
      results -= count * OPERATION_HEADER + item.bytes.result;
      if (batch.length > 0 && (operations < 0 || args < 0 || results < REPLY_RESERVE)) break;
      batch.push(item);
      stack.pop();
    }
    if (stack.length === 0) backlog.delete(key);
    return batch;
  }

  /** An item that fails in a batch is tried alone, so that neither its refusal nor its DELAY touches the others. */
  private async sendBatch(batch: readonly BatchItem[], place: 'first' | 'last'): Promise<void> {
    let places: number[] = [];
    let suspect: BatchItem | undefined;
    const putBack = (items: readonly BatchItem[]): void => {
      for (const item of items.toReversed()) this.add(item, place);
    };
    const settle = (results: readonly unknown[]): void => {
      if (suspect) return;
      const done = places.filter((at) => at < results.length);
      for (const [index, at] of done.entries()) batch[index]?.settled(results[at]);
      suspect = batch[done.length];
      putBack(batch.slice(done.length + 1));
    };
    const build = (): Request[] => {
      if (suspect || !batch.every((item) => item.wanted())) throw new Regroup();
      const laidOut = layOut(batch);
      places = laidOut.places;
      return laidOut.requests;
    };
    const late = (results: readonly unknown[]): void => {
      for (const [index, at] of places.entries()) if (at < results.length) batch[index]?.late(results[at]);
    };
    const alone = batch.length === 1;
    const options: CallOptions = alone ? { late } : { late, onFailedReply: settle };
    try {
      const { credential } = batch[0] as BatchItem;
      settle(await this.send(credential, build, options));
    } catch (error) {
      if (!(error instanceof Regroup || error instanceof ErrnoError)) throw error;
      if (error instanceof NfsError && !alone) settle([]);
      if (suspect) {
        this.pump();
        await this.sendBatch([suspect], place);
      } else if (error instanceof Regroup) putBack(batch);
      else for (const item of batch) item.settled(await lastResort(item, error));
    }
  }
}
