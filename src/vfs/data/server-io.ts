// The page cache's way to the server, which also keeps the attributes in step with each write.
import type { Advice } from '../../base/advice.ts';
import type { Credential } from '../../base/credential.ts';
import type { FileIo, RangeData, Urgency, Written } from '../../cache/cached-file.ts';
import type { Range } from '../../cache/range-map.ts';
import type { IoTarget } from '../../client/data/data-calls.ts';
import { mostRanges, writeRanges } from '../../client/data/range-writes.ts';
import { isReceipt } from '../../client/pnfs/commit-rounds.ts';
import type { StripedFile } from '../../client/pnfs/striped-file.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { optional, type Request } from '../../protocol/operation.ts';
import { COMMIT } from '../../protocol/operations/data.ts';
import { PUTFH, SETATTR } from '../../protocol/operations/names.ts';
import { ANONYMOUS_STATEID } from '../../protocol/types.ts';
import { totalLength } from '../../xdr/writer.ts';
import { applyAttributes, noteOwnChange } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { stamp } from '../inodes/freshness.ts';
import { FileState, type Inode, type OpenFile, SET_ID_BITS } from '../inodes/inode.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { noteRefusal } from './refused-data.ts';
import { mayStripe, stripedFileOf } from './striping.ts';

/** Runs a call that changes the file. `attributesOf` finds the attributes that followed the change. */
export async function changeFile<T>(
  caches: Caches,
  inode: Inode,
  call: () => Promise<T>,
  attributesOf: (result: T) => Attributes | undefined,
): Promise<T> {
  const { freshness } = inode;
  const sent = stamp(caches.clock);
  let attributes: Attributes | undefined;
  freshness.changeBegan();
  noteOwnChange(inode);
  try {
    const result = await call();
    attributes = attributesOf(result);
    return result;
  } finally {
    freshness.changeEnded(true);
    noteOwnChange(inode);
    if (attributes) applyAttributes(caches, inode, attributes, sent, 'own');
    else freshness.changed();
  }
}

/** A SETATTR that wants to share the COMPOUND of the file's one pending write. */
export interface PiggybackedAttributes {
  readonly credential: Credential;
  readonly attributes: Attributes;
  outcome: 'waiting' | 'applied' | 'not applied';
}

export function stateOf(caches: Caches, inode: Inode): FileState {
  if (inode.state) caches.advice.apply(inode.state);
  else {
    inode.state = new FileState(inode, caches.data.file(new ServerIo(caches, inode)), caches.inodes.journal);
    inode.state.data.inherit(caches.advice.originOf(inode));
  }
  return inode.state;
}

export class ServerIo implements FileIo<IoTarget> {
  private readonly caches: Caches;
  private readonly inode: Inode;
  private readonly piggyback: PiggybackedAttributes | undefined;

  constructor(caches: Caches, inode: Inode, piggyback?: PiggybackedAttributes) {
    this.caches = caches;
    this.inode = inode;
    this.piggyback = piggyback;
  }

  get readSize(): number {
    return this.inode.volume.readSize;
  }

  get writeSize(): number {
    return this.inode.volume.writeSize;
  }

  get links(): number | undefined {
    return this.inode.state?.striped?.width;
  }

  size(): bigint {
    return this.inode.size;
  }

  read(
    who: IoTarget,
    offset: bigint,
    into: Buffer,
    advice: Advice,
    urgency: Urgency,
  ): Promise<{ count: number; eof: boolean }> {
    const { volume } = this.inode;
    const striped = volume.info.striped && this.stripedFile(who);
    if (striped) return striped.read({ target: who, offset, advice, priority: urgency }, into);
    return volume.dataCalls.read(who, offset, into, advice, urgency);
  }

  write(
    who: IoTarget,
    offset: bigint,
    data: readonly Buffer[],
    stable: boolean,
    advice: Advice,
    urgency: Urgency,
  ): Promise<Written> {
    const { inode, piggyback } = this;
    if (!inode.volume.info.striped) return this.writePlainly(who, offset, data, stable, advice, urgency);
    const plainly = (): Promise<Written> => this.writePlainly(who, offset, data, stable, advice, urgency);
    const write = async (): Promise<Written> => {
      await inode.server.layouts?.doubts.beforeWrite(inode.fileHandle, offset, data);
      const striped = this.stripedFile(who);
      if (!striped) return plainly();
      // Only the metadata server is sure to clear set-ID bits, and to take a SETATTR along.
      if (inode.permissions & SET_ID_BITS || piggyback) return striped.writePlainly(plainly);
      const transfer = { target: who, offset, advice, priority: urgency };
      const written = await striped.write(transfer, data, stable, plainly);
      // LAYOUT_SYNC4 has moved the times, and no reply has shown them.
      if (written.stable && inode.freshness.expectsChange) inode.freshness.expire();
      return written;
    };
    return write();
  }

  private stripedFile(who: IoTarget): StripedFile | undefined {
    const { caches, inode } = this;
    return stripedFileOf(inode, who, (call, attributesOf) => changeFile(caches, inode, call, attributesOf));
  }

  private async writePlainly(
    who: IoTarget,
    offset: bigint,
    data: readonly Buffer[],
    stable: boolean,
    advice: Advice,
    urgency: Urgency,
  ): Promise<Written> {
    const { caches, inode, piggyback } = this;
    const carries =
      stable && piggyback?.outcome === 'waiting' && piggyback.credential.key === who.credential.key;
    if (piggyback) piggyback.outcome = 'not applied';
    const after: Request[] = stable ? [THEN_ATTRIBUTES] : [];
    if (carries)
      after.unshift(optional(SETATTR({ stateid: ANONYMOUS_STATEID, attributes: piggyback.attributes })));
    const written = await changeFile(
      caches,
      inode,
      () => inode.volume.dataCalls.write(who, offset, data, stable, advice, urgency, after),
      (outcome) => outcome.after[after.length - 1] as Attributes | undefined,
    );
    // The rest of a short write moves the times again.
    if (carries && written.stable && written.count === totalLength(data) && written.after[1] !== undefined)
      piggyback.outcome = 'applied';
    return written;
  }

  get mostRanges(): number {
    const { inode } = this;
    const { layouts } = inode.server;
    const singly =
      inode.volume.info.striped &&
      (inode.state?.striped ||
        layouts?.doubts.has(inode.fileHandle) ||
        (mayStripe(inode) && layouts?.usable));
    return singly ? 1 : mostRanges(inode.server.client);
  }

  async writeRanges(
    who: IoTarget,
    ranges: readonly RangeData[],
    commit: boolean,
    urgency: Urgency,
  ): Promise<readonly string[] | undefined> {
    const { caches, inode } = this;
    const written = await changeFile(
      caches,
      inode,
      () => writeRanges(inode.volume.dataCalls, who, ranges, urgency, commit ? [THEN_ATTRIBUTES] : undefined),
      (outcome) => outcome?.after[0] as Attributes | undefined,
    );
    return written?.verifiers;
  }

  commit(who: IoTarget, verifiers: readonly string[]): Promise<string | readonly string[]> {
    const receipts = verifiers.filter(isReceipt);
    if (receipts.length === 0) return this.commitPlainly(who);
    const kept = this.inode.state?.striped?.commit(receipts) ?? Promise.resolve([]);
    return receipts.length === verifiers.length
      ? kept
      : kept.then(async (some) => [...some, await this.commitPlainly(who)]);
  }

  private async commitPlainly(who: IoTarget): Promise<string> {
    const { caches, inode } = this;
    const sent = stamp(caches.clock);
    const [, verifier, attributes] = await inode.server.client.send(who.credential, [
      PUTFH(who.fileHandle),
      COMMIT({ offset: 0n, count: 0 }),
      THEN_ATTRIBUTES,
    ]);
    if (attributes) applyAttributes(caches, inode, attributes, sent);
    return verifier;
  }

  advise(who: IoTarget, offset: bigint, length: bigint, advice: Advice): void {
    void this.inode.volume.dataCalls.advise(who, offset, length, advice);
  }

  /** Only open files write through the cache. */
  writeFailed(error: unknown, who: IoTarget, range: Range): void {
    noteRefusal(this.caches, who as OpenFile, range, error);
  }
}
